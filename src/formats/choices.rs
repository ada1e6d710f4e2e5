//! The choices that flags offer, under their names in the API.

use clap::ValueEnum;
use clap::builder::PossibleValue;

use crate::genetics::follow_ups::deregression::ProofsFor;
use crate::genetics::follow_ups::reliability::ReliabilityMethod;
use crate::genetics::inputs::data::{DateOrder, Decimal};
use crate::genetics::inputs::pedigree::Repair;

macro_rules! choices {
    ($type:ty: $($variant:ident $name:literal $($help:literal)?),*) => {
        impl ValueEnum for $type {
            fn value_variants<'a>() -> &'a [Self] {
                &[$(Self::$variant),*]
            }

            fn to_possible_value(&self) -> Option<PossibleValue> {
                Some(match self {
                    $(Self::$variant => PossibleValue::new($name)$(.help($help))?),*
                })
            }
        }
    };
}

choices!(DateOrder: Dmy "dmy" "The day first", Mdy "mdy" "The month first");
choices!(Decimal: Point "point", Comma "comma");
choices!(Repair: Refuse "refuse", Cut "cut" "Cut the bad links, and list them");
choices!(ReliabilityMethod:
    Auto "auto" "Exact where that is affordable, else blended",
    Exact "exact",
    Blended "blended",
    Direct "direct"
);
choices!(ProofsFor:
    Recorded "recorded" "Every animal with records",
    Sires "sires" "Sires, with the weights of their daughters that have no genotype"
);
