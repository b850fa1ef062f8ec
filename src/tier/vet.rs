//! Refuses a value that would read back as another.

use std::fmt::{self, Display};

use serde::{
    Serialize,
    ser::{self, Serializer},
};

/// Walks a value in search of a field left out by `skip_serializing_if`. postcard does not name
/// fields, so it would read the next one in its place, and might succeed.
#[derive(Clone, Copy)]
pub(super) struct Vet;

#[derive(Debug)]
pub(super) struct Objection(String);

type Verdict<T = ()> = Result<T, Objection>;

impl Display for Objection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Objection {}

impl ser::Error for Objection {
    fn custom<T: Display>(message: T) -> Self {
        Self(message.to_string())
    }
}

/// Methods that accept their arguments and return `$result`.
macro_rules! accept {
    ($output:ty = $result:expr; $($method:ident($($argument:ty),*))*) => {$(
        fn $method(self $(, _: $argument)*) -> Verdict<$output> {
            Ok($result)
        }
    )*};
}

/// Methods that go on into their last argument.
macro_rules! descend {
    ($receiver:ty; $($method:ident($($argument:ty),*))*) => {$(
        fn $method<T: Serialize + ?Sized>(self: $receiver, $(_: $argument,)* inner: &T) -> Verdict {
            inner.serialize(Vet)
        }
    )*};
}

macro_rules! compound {
    ($($name:ident { $($body:tt)* })*) => {$(
        impl ser::$name for Vet {
            type Ok = ();
            type Error = Objection;
            $($body)*
            accept!(() = (); end());
        }
    )*};
}

macro_rules! named_fields {
    () => {
        descend!(&mut Self; serialize_field(Name));

        fn skip_field(&mut self, field: Name) -> Verdict {
            Err(Objection(format!("its field `{field}` uses `skip_serializing_if`, which the format cannot express")))
        }
    };
}

type Name = &'static str;

impl Serializer for Vet {
    type Ok = ();
    type Error = Objection;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    accept! { () = ();
        serialize_bool(bool) serialize_char(char) serialize_f32(f32) serialize_f64(f64)
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_str(&str) serialize_bytes(&[u8]) serialize_none() serialize_unit()
        serialize_unit_struct(Name) serialize_unit_variant(Name, u32, Name)
    }
    accept! { Self = Vet;
        serialize_seq(Option<usize>) serialize_map(Option<usize>) serialize_tuple(usize)
        serialize_tuple_struct(Name, usize) serialize_tuple_variant(Name, u32, Name, usize)
        serialize_struct(Name, usize) serialize_struct_variant(Name, u32, Name, usize)
    }
    descend! { Self;
        serialize_some() serialize_newtype_struct(Name) serialize_newtype_variant(Name, u32, Name)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

compound! {
    SerializeSeq { descend!(&mut Self; serialize_element()); }
    SerializeTuple { descend!(&mut Self; serialize_element()); }
    SerializeTupleStruct { descend!(&mut Self; serialize_field()); }
    SerializeTupleVariant { descend!(&mut Self; serialize_field()); }
    SerializeMap { descend!(&mut Self; serialize_key() serialize_value()); }
    SerializeStruct { named_fields!(); }
    SerializeStructVariant { named_fields!(); }
}
