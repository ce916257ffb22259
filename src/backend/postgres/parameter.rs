//! The values of the application's statements, as the driver binds them.
//!
//! Numbers, text and nulls are sent as text with no type. The server reads each into the type of its
//! place, as it would a quoted literal.

use std::error::Error as StdError;
use std::fmt::Write;

use bytes::BytesMut;
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};

use crate::table::Parameter;

pub(super) fn type_of(parameter: &Parameter) -> Type {
    match parameter {
        Parameter::Bool(_) => Type::BOOL,
        Parameter::Bytes(_) => Type::BYTEA,
        Parameter::Time(_) => Type::TIMESTAMPTZ,
        Parameter::Null | Parameter::Integer(_) | Parameter::Float(_) | Parameter::Text(_) => {
            Type::UNKNOWN
        }
    }
}

impl ToSql for Parameter {
    fn to_sql(
        &self,
        of: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn StdError + Sync + Send>> {
        match self {
            Self::Null => return Ok(IsNull::Yes),
            Self::Bool(value) => return value.to_sql(of, out),
            Self::Time(value) => return value.to_sql(of, out),
            Self::Bytes(value) => out.extend_from_slice(value),
            Self::Text(value) => out.write_str(value)?,
            Self::Integer(value) => write!(out, "{value}")?,
            Self::Float(value) => write!(out, "{value}")?,
        }
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, of: &Type) -> Format {
        if *of == Type::UNKNOWN { Format::Text } else { Format::Binary }
    }

    to_sql_checked!();
}
