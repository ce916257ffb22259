//! Finding what JSON would lose without a word, and what is too deep to be written at all.

use serde::ser::{self, Error as _, Serialize};
use serde_json::Error;

/// Well past the 127 levels that can be read back, since wrappers count here too.
const MOST_STEPS: u32 = 400;

pub(super) fn inspect(value: &impl Serialize) -> Result<(), Error> {
    Inspector(0).enter(value).map(drop)
}

enum Shape {
    Null,
    Other,
}

/// With how deep it is.
#[derive(Clone, Copy)]
struct Inspector(u32);

impl Inspector {
    fn enter<T: Serialize + ?Sized>(self, value: &T) -> Result<Shape, Error> {
        match self.0 < MOST_STEPS {
            true => value.serialize(Self(self.0 + 1)),
            false => Err(Error::custom("it is nested too deep")),
        }
    }
}

macro_rules! leaves {
    ($($method:ident($($ty:ty),*) => $shape:ident;)*) => {$(
        fn $method(self, $(_: $ty),*) -> Result<Shape, Error> {
            Ok(Shape::$shape)
        }
    )*};
}

macro_rules! openings {
    ($($method:ident($($ty:ty),*) -> $part:ident;)*) => {$(
        type $part = Self;

        fn $method(self, $(_: $ty),*) -> Result<Self, Error> {
            Ok(self)
        }
    )*};
}

impl ser::Serializer for Inspector {
    type Ok = Shape;
    type Error = Error;

    leaves! {
        serialize_bool(bool) => Other;
        serialize_i8(i8) => Other;
        serialize_i16(i16) => Other;
        serialize_i32(i32) => Other;
        serialize_i64(i64) => Other;
        serialize_i128(i128) => Other;
        serialize_u8(u8) => Other;
        serialize_u16(u16) => Other;
        serialize_u32(u32) => Other;
        serialize_u64(u64) => Other;
        serialize_u128(u128) => Other;
        serialize_char(char) => Other;
        serialize_str(&str) => Other;
        serialize_bytes(&[u8]) => Other;
        serialize_unit_variant(&'static str, u32, &'static str) => Other;
        serialize_none() => Null;
        serialize_unit() => Null;
        serialize_unit_struct(&'static str) => Null;
    }

    openings! {
        serialize_seq(Option<usize>) -> SerializeSeq;
        serialize_tuple(usize) -> SerializeTuple;
        serialize_tuple_struct(&'static str, usize) -> SerializeTupleStruct;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> SerializeTupleVariant;
        serialize_map(Option<usize>) -> SerializeMap;
        serialize_struct(&'static str, usize) -> SerializeStruct;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> SerializeStructVariant;
    }

    fn serialize_f32(self, float: f32) -> Result<Shape, Error> {
        self.serialize_f64(float.into())
    }

    fn serialize_f64(self, float: f64) -> Result<Shape, Error> {
        match float.is_finite() {
            true => Ok(Shape::Other),
            false => Err(Error::custom(format_args!("it holds {float}, which JSON cannot"))),
        }
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<Shape, Error> {
        match self.enter(value)? {
            Shape::Other => Ok(Shape::Other),
            Shape::Null => Err(Error::custom(
                "it holds `Some(None)`, or `Some` of another `null`, which reads back as `None`",
            )),
        }
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        value: &T,
    ) -> Result<Shape, Error> {
        self.enter(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        _: &'static str,
        value: &T,
    ) -> Result<Shape, Error> {
        self.enter(value).map(|_| Shape::Other)
    }
}

macro_rules! parts {
    ($($part:ident: $($method:ident($($ty:ty)?))*;)*) => {$(
        impl ser::$part for Inspector {
            type Ok = Shape;
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $ty,)? value: &T) -> Result<(), Error> {
                self.enter(value).map(drop)
            })*

            fn end(self) -> Result<Shape, Error> {
                Ok(Shape::Other)
            }
        }
    )*};
}

parts! {
    SerializeSeq: serialize_element();
    SerializeTuple: serialize_element();
    SerializeTupleStruct: serialize_field();
    SerializeTupleVariant: serialize_field();
    SerializeMap: serialize_key() serialize_value();
    SerializeStruct: serialize_field(&'static str);
    SerializeStructVariant: serialize_field(&'static str);
}
