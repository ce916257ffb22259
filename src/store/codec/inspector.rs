//! A walk over a value, which refuses what JSON cannot hold, and fingerprints the rest.

use serde::ser::{self, Error as _, Serialize};
use serde_json::Error;

use super::fingerprint::Fingerprint;

/// Well past the 127 levels that can be read back, since wrappers count here too.
const MOST_STEPS: u32 = 400;

pub(super) fn inspect(value: &impl Serialize) -> Result<Fingerprint, Error> {
    Inspector { depth: 0 }.enter(value).map(|shape| shape.fingerprint)
}

/// The types of serde's data model.
#[derive(Clone, Copy)]
enum DataType {
    Bool = 1,
    I8,
    I16,
    I32,
    I64,
    I128,
    U8,
    U16,
    U32,
    U64,
    U128,
    F32,
    F64,
    Char,
    Str,
    Bytes,
    None,
    Some,
    Unit,
    Newtype,
    Variant,
    Seq,
    Tuple,
    Map,
    Struct,
}

impl DataType {
    #[inline]
    fn start(self) -> Fingerprint {
        Fingerprint::of(self as u8)
    }
}

#[inline]
fn variant(name: &str, index: u32) -> Fingerprint {
    DataType::Variant.start().with_text(name).with(index.into())
}

struct Shape {
    fingerprint: Fingerprint,
    /// Whether its JSON is `null`.
    is_null: bool,
}

impl Shape {
    #[inline]
    fn null(fingerprint: Fingerprint) -> Result<Self, Error> {
        Ok(Self { fingerprint, is_null: true })
    }

    #[inline]
    fn other(fingerprint: Fingerprint) -> Result<Self, Error> {
        Ok(Self { fingerprint, is_null: false })
    }

    #[inline]
    fn float(kind: DataType, float: f64) -> Result<Self, Error> {
        match float.is_finite() {
            true => Self::other(kind.start().with(float.to_bits())),
            false => Err(Error::custom(format_args!("it holds {float}, which JSON cannot"))),
        }
    }
}

#[derive(Clone, Copy)]
struct Inspector {
    depth: u32,
}

impl Inspector {
    #[inline]
    fn enter<T: Serialize + ?Sized>(self, value: &T) -> Result<Shape, Error> {
        match self.depth < MOST_STEPS {
            true => value.serialize(Self { depth: self.depth + 1 }),
            false => Err(Error::custom("it is nested too deep")),
        }
    }

    #[inline]
    fn open(self, head: Fingerprint) -> Result<Compound, Error> {
        Ok(Compound { inspector: self, head, key: head, parts: head })
    }
}

/// A value with parts, while they are walked.
struct Compound {
    inspector: Inspector,
    head: Fingerprint,
    /// That of the entry which is under way, in a map.
    key: Fingerprint,
    parts: Fingerprint,
}

impl Compound {
    #[inline]
    fn add<T: Serialize + ?Sized>(&mut self, key: Fingerprint, value: &T) -> Result<(), Error> {
        self.parts.add(key.around(self.inspector.enter(value)?.fingerprint));
        Ok(())
    }
}

macro_rules! scalars {
    ($($method:ident($ty:ty) => $kind:ident, $with:ident;)*) => {$(
        #[inline]
        fn $method(self, value: $ty) -> Result<Shape, Error> {
            Shape::other(DataType::$kind.start().$with(value as _))
        }
    )*};
}

macro_rules! openings {
    ($($method:ident($($argument:tt: $ty:ty),*) -> $part:ident = $head:expr;)*) => {$(
        type $part = Compound;

        #[inline]
        fn $method(self, $($argument: $ty),*) -> Result<Compound, Error> {
            self.open($head)
        }
    )*};
}

type Name = &'static str;

impl ser::Serializer for Inspector {
    type Ok = Shape;
    type Error = Error;

    scalars! {
        serialize_bool(bool) => Bool, with;
        serialize_i8(i8) => I8, with;
        serialize_i16(i16) => I16, with;
        serialize_i32(i32) => I32, with;
        serialize_i64(i64) => I64, with;
        serialize_i128(i128) => I128, with_wide;
        serialize_u8(u8) => U8, with;
        serialize_u16(u16) => U16, with;
        serialize_u32(u32) => U32, with;
        serialize_u64(u64) => U64, with;
        serialize_u128(u128) => U128, with_wide;
        serialize_char(char) => Char, with;
        serialize_str(&str) => Str, with_text;
        serialize_bytes(&[u8]) => Bytes, with_bytes;
    }

    openings! {
        serialize_seq(_: Option<usize>) -> SerializeSeq = DataType::Seq.start();
        serialize_tuple(_: usize) -> SerializeTuple = DataType::Tuple.start();
        serialize_map(_: Option<usize>) -> SerializeMap = DataType::Map.start();
        serialize_tuple_struct(name: Name, _: usize) -> SerializeTupleStruct =
            DataType::Tuple.start().with_text(name);
        serialize_struct(name: Name, _: usize) -> SerializeStruct =
            DataType::Struct.start().with_text(name);
        serialize_tuple_variant(name: Name, index: u32, _: Name, _: usize) -> SerializeTupleVariant =
            variant(name, index);
        serialize_struct_variant(name: Name, index: u32, _: Name, _: usize) -> SerializeStructVariant =
            variant(name, index);
    }

    #[inline]
    fn serialize_f32(self, float: f32) -> Result<Shape, Error> {
        Shape::float(DataType::F32, float.into())
    }

    #[inline]
    fn serialize_f64(self, float: f64) -> Result<Shape, Error> {
        Shape::float(DataType::F64, float)
    }

    #[inline]
    fn serialize_none(self) -> Result<Shape, Error> {
        Shape::null(DataType::None.start())
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<Shape, Error> {
        let inner = self.enter(value)?;
        match inner.is_null {
            false => Shape::other(DataType::Some.start().around(inner.fingerprint)),
            true => Err(Error::custom(
                "it holds `Some(None)`, or `Some` of another `null`, which reads back as `None`",
            )),
        }
    }

    #[inline]
    fn serialize_unit(self) -> Result<Shape, Error> {
        Shape::null(DataType::Unit.start())
    }

    #[inline]
    fn serialize_unit_struct(self, name: Name) -> Result<Shape, Error> {
        Shape::null(DataType::Unit.start().with_text(name))
    }

    #[inline]
    fn serialize_unit_variant(self, name: Name, index: u32, _: Name) -> Result<Shape, Error> {
        Shape::other(variant(name, index))
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: Name,
        value: &T,
    ) -> Result<Shape, Error> {
        let inner = self.enter(value)?;
        let fingerprint = DataType::Newtype.start().with_text(name).around(inner.fingerprint);
        Ok(Shape { fingerprint, ..inner })
    }

    #[inline]
    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: Name,
        index: u32,
        _: Name,
        value: &T,
    ) -> Result<Shape, Error> {
        Shape::other(variant(name, index).around(self.enter(value)?.fingerprint))
    }
}

macro_rules! compounds {
    ($($part:ident: $method:ident($($field:ident)?) $({ $($more:tt)* })?;)*) => {$(
        impl ser::$part for Compound {
            type Ok = Shape;
            type Error = Error;

            $($($more)*)?

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, $($field: Name,)? value: &T) -> Result<(), Error> {
                self.add(self.key $(.with_text($field))?, value)
            }

            #[inline]
            fn end(self) -> Result<Shape, Error> {
                Shape::other(self.head.around(self.parts))
            }
        }
    )*};
}

compounds! {
    SerializeSeq: serialize_element();
    SerializeTuple: serialize_element();
    SerializeTupleStruct: serialize_field();
    SerializeTupleVariant: serialize_field();
    SerializeStruct: serialize_field(field);
    SerializeStructVariant: serialize_field(field);
    SerializeMap: serialize_value() {
        #[inline]
        fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
            self.key = self.inspector.enter(key)?.fingerprint;
            Ok(())
        }
    };
}
