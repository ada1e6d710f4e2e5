//! All that a rank can be asked to do.

use crate::formats::genotypes::BedPart;
use crate::genetics::follow_ups::reliability::{CrossProduct, MarkerErrors};
use crate::numerics::packed::{Helper, Shelf};

pub fn helper(shelf: Shelf) -> Helper {
    Helper::new(&shelf)
        .following(move |part: BedPart| part.read(&shelf))
        .running::<CrossProduct>()
        .running::<MarkerErrors>()
}
