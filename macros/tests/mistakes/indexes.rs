use serde::{Deserialize, Serialize};
use transactors::transactor;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Order(String);

#[transactor(stored = "order")]
impl Order {
    #[index]
    pub fn writes(&mut self) -> u8 { 0 } // wrong

    #[index]
    pub async fn waits(&self) -> u8 { 0 } // wrong

    #[index]
    pub fn asks(&self, _: u8) -> u8 { 0 } // wrong

    #[index]
    pub fn nothing(&self) {} // wrong

    #[index]
    pub fn borrowed(&self) -> &str { &self.0 } // wrong

    #[index]
    pub fn float(&self) -> (u8, f64) { (0, 0.0) } // wrong

    #[index]
    pub fn tags(&self) -> Vec<String> { Vec::new() } // wrong

    #[index(many)]
    pub fn one(&self) -> String { self.0.clone() } // wrong

    #[index(sorted)] // wrong
    pub fn unknown(&self) -> u8 { 0 }

    #[index(version = 0)] // wrong
    pub fn early(&self) -> u8 { 0 }

    #[index]
    #[mail] // wrong
    pub fn posted(&self) -> u8 { 0 }
}

#[derive(Clone)]
pub struct Cart(u8);

#[transactor]
impl Cart {
    #[index]
    pub fn by_size(&self) -> u8 { self.0 } // wrong
}

fn main() {}
