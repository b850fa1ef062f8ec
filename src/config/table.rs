//! Reading a table of optional fields so that each error names its field.
//!
//! serde's derive leaves that to the format, and JSON gives only a line and a column.

use super::spelling::is_spelling_of;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, Visitor};
use std::fmt;

/// Where a value stands. Prints as its dotted path, in backticks.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    table: Option<&'a str>,
    field: &'a str,
}

impl<'a> Place<'a> {
    fn within(table: Option<Self>, field: &'a str) -> Self {
        let table = table.map(|place| place.field);
        Self { table, field }
    }

    /// Adds this place to an error of the format's own, such as a number that it cannot parse.
    fn blame<E: de::Error>(self, error: E) -> E {
        let message = error.to_string();
        if message.contains(self.to_string().trim_end_matches('`')) {
            return error;
        }
        E::custom(format_args!("{self}: {}", message.trim_end()))
    }
}

impl fmt::Display for Place<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.table {
            Some(table) => write!(f, "`{table}.{}`", self.field),
            None => write!(f, "`{}`", self.field),
        }
    }
}

/// A way to read a field's value. A null is `None`.
pub(super) trait Reader {
    type Value;

    fn read<'de, D: Deserializer<'de>>(
        self,
        place: Place<'_>,
        deserializer: D,
    ) -> Result<Option<Self::Value>, D::Error>;
}

/// The value at one place, as serde asks for it.
pub(super) struct Field<'a, R>(pub(super) Place<'a>, pub(super) R);

impl<'de, R: Reader> DeserializeSeed<'de> for Field<'_, R> {
    type Value = Option<R::Value>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        let Self(place, reader) = self;
        (reader.read(place, deserializer)).map_err(|error| place.blame(error))
    }
}

/// A struct of optional fields, declared with [`table!`].
pub(super) trait Record: Default {
    const FIELDS: &'static [&'static str];

    /// Reads the next value of `map` into the field of this name, which is one of `FIELDS`.
    fn fill<'de, M: MapAccess<'de>>(
        &mut self,
        name: &str,
        place: Place<'_>,
        map: &mut M,
    ) -> Result<(), M::Error>;
}

/// Declares a [`Record`]: each field with its type and its [`Reader`].
macro_rules! table {
    (struct $name:ident { $($field:ident: $type:ty = $reader:expr,)* }) => {
        #[derive(Clone, Debug, Default, PartialEq)]
        struct $name {
            $($field: Option<$type>,)*
        }

        impl table::Record for $name {
            const FIELDS: &'static [&'static str] = &[$(stringify!($field)),*];

            fn fill<'de, M: serde::de::MapAccess<'de>>(
                &mut self,
                name: &str,
                place: Place<'_>,
                map: &mut M,
            ) -> Result<(), M::Error> {
                $(if name == stringify!($field) {
                    self.$field = map.next_value_seed(table::Field(place, $reader))?;
                })*
                Ok(())
            }
        }
    };
}
pub(super) use table;

/// Reads an `R`, and makes a `T` of it or names the field that is missing.
pub(super) struct Table<'a, R, T> {
    /// `None` at the root.
    place: Option<Place<'a>>,
    complete: fn(R) -> Result<T, &'static str>,
}

impl<R: Record, T> Table<'_, R, T> {
    pub(super) fn of(complete: fn(R) -> Result<T, &'static str>) -> Self {
        Self {
            place: None,
            complete,
        }
    }

    /// Asks for a struct of these `keys`, so that under `#[serde(flatten)]` the fields of others
    /// are left alone.
    pub(super) fn read_root<'de, D: Deserializer<'de>>(
        self,
        keys: &'static [&'static str],
        deserializer: D,
    ) -> Result<Option<T>, D::Error> {
        deserializer.deserialize_struct("CacheConfig", keys, self)
    }
}

impl<R: Record, T> Reader for Table<'_, R, T> {
    type Value = T;

    fn read<'de, D: Deserializer<'de>>(
        self,
        place: Place<'_>,
        deserializer: D,
    ) -> Result<Option<T>, D::Error> {
        deserializer.deserialize_any(Table {
            place: Some(place),
            complete: self.complete,
        })
    }
}

impl<'de, R: Record, T> Visitor<'de> for Table<'_, R, T> {
    type Value = Option<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.place {
            Some(_) => write!(f, "a table with `{}`", R::FIELDS.join("` and `")),
            None => f.write_str("a table of cache settings"),
        }
    }

    fn visit_unit<E: de::Error>(self) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_none<E: de::Error>(self) -> Result<Option<T>, E> {
        Ok(None)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Option<T>, E> {
        match text.trim() {
            "" => Ok(None),
            _ => Err(E::invalid_type(de::Unexpected::Str(text), &self)),
        }
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Option<T>, M::Error> {
        let (mut record, mut seen) = (R::default(), Vec::new());
        while let Some(name) = map.next_key_seed(Name(self.place, R::FIELDS))? {
            let place = Place::within(self.place, name);
            if seen.contains(&name) {
                return Err(de::Error::custom(format_args!("{place} is given twice")));
            }
            seen.push(name);
            record.fill(name, place, &mut map)?;
        }
        (self.complete)(record).map(Some).map_err(|missing| {
            let place = Place::within(self.place, missing);
            de::Error::custom(format_args!("{place} is missing"))
        })
    }
}

/// A key of the table at this place, which must be one of these.
struct Name<'a>(Option<Place<'a>>, &'static [&'static str]);

impl<'de> DeserializeSeed<'de> for Name<'_> {
    type Value = &'static str;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_identifier(self)
    }
}

impl Visitor<'_> for Name<'_> {
    type Value = &'static str;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the name of a cache setting")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self::Value, E> {
        let Self(table, known) = self;
        let found = known.iter().find(|field| is_spelling_of(name, field));
        found.copied().ok_or_else(|| {
            E::custom(format_args!(
                "unknown field {}, expected one of `{}`",
                Place::within(table, name),
                known.join("`, `"),
            ))
        })
    }
}
