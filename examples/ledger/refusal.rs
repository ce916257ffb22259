//! Why a request fails, and the answer that says so.

use std::fmt;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::json;
use transactors::Error;

#[derive(Debug)]
pub enum Refusal {
    BadInput(String),
    LackOfFunds,
    Overflow,
    Block(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Block(error)
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadInput(why) => f.write_str(why),
            Self::LackOfFunds => f.write_str("lack of funds"),
            Self::Overflow => write!(f, "the amount would take the balance past {}", u64::MAX),
            Self::Block(error) => error.fmt(f),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match self {
            // A name or a key that is too long for the store is misuse, and so is a bad cursor.
            Self::BadInput(_) | Self::Block(Error::Misuse(_)) => StatusCode::BAD_REQUEST,
            Self::LackOfFunds => StatusCode::CONFLICT,
            Self::Overflow => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Block(Error::Panicked(_)) => StatusCode::INTERNAL_SERVER_ERROR,
            Self::Block(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        (status, Json(json!({ "error": self.to_string() }))).into_response()
    }
}
