//! Lists of identifiers and cells.

use std::borrow::Cow;
use std::fmt;

use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::genetics::inputs::data::{Names, Texts};

/// A sequence of strings.
pub struct TextsV1<'a>(Cow<'a, Texts>);

impl Serialize for TextsV1<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter())
    }
}

struct TextsVisitor;

impl<'de> Visitor<'de> for TextsVisitor {
    type Value = Texts;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a list of strings")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Texts, A::Error> {
        let mut texts = Texts::default();
        while let Some(text) = items.next_element::<String>()? {
            texts.push(&text);
        }
        Ok(texts)
    }
}

impl<'de> Deserialize<'de> for TextsV1<'_> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let texts = deserializer.deserialize_seq(TextsVisitor)?;
        Ok(Self(Cow::Owned(texts)))
    }
}

impl<'a> From<&'a Texts> for TextsV1<'a> {
    fn from(texts: &'a Texts) -> Self {
        Self(Cow::Borrowed(texts))
    }
}

impl<'a> From<&'a Names> for TextsV1<'a> {
    fn from(names: &'a Names) -> Self {
        Self(Cow::Borrowed(names))
    }
}

impl From<TextsV1<'_>> for Texts {
    fn from(frozen: TextsV1) -> Self {
        frozen.0.into_owned()
    }
}

impl From<TextsV1<'_>> for Names {
    fn from(frozen: TextsV1) -> Self {
        Self::from_distinct(frozen.into())
    }
}
