//! Rows to structs: each field from the column of its name.

use sqlx::postgres::PgRow;

pub trait FromRow: Sized {
    fn from_row(row: &PgRow) -> sqlx::Result<Self>;
}

/// Reads a struct whose fields are all columns. sqlx's own derive would compile sqlx a second time.
macro_rules! from_row {
    ($type:ty: $($field:ident),*) => {
        impl $crate::service::store::decoding::FromRow for $type {
            fn from_row(row: &sqlx::postgres::PgRow) -> sqlx::Result<Self> {
                Ok(Self { $($field: sqlx::Row::try_get(row, stringify!($field))?),* })
            }
        }
    };
}
pub(super) use from_row;

/// Lets a type be read from a column that holds it as `$stored`.
macro_rules! stored_as {
    ($type:ty: $stored:ty => $convert:expr) => {
        impl sqlx::Type<sqlx::Postgres> for $type {
            fn type_info() -> sqlx::postgres::PgTypeInfo {
                <$stored as sqlx::Type<sqlx::Postgres>>::type_info()
            }

            fn compatible(found: &sqlx::postgres::PgTypeInfo) -> bool {
                <$stored as sqlx::Type<sqlx::Postgres>>::compatible(found)
            }
        }

        impl sqlx::Decode<'_, sqlx::Postgres> for $type {
            fn decode(
                value: sqlx::postgres::PgValueRef,
            ) -> std::result::Result<Self, sqlx::error::BoxDynError> {
                $convert(<$stored as sqlx::Decode<sqlx::Postgres>>::decode(value)?)
            }
        }
    };
}
pub(super) use stored_as;

/// For choices that a text column holds by their names in the API.
macro_rules! by_name {
    ($($type:ty),*) => {
        $($crate::service::store::decoding::stored_as! {
            $type: String => |name: String| Ok(serde_json::from_value(name.into())?)
        })*
    };
}
pub(super) use by_name;

/// For what a `json` column holds.
macro_rules! as_json {
    ($($type:ty),*) => {
        $($crate::service::store::decoding::stored_as! {
            $type: sqlx::types::Json<$type> => |json: sqlx::types::Json<$type>| Ok(json.0)
        })*
    };
}
pub(super) use as_json;
