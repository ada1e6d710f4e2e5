//! An export that is kept with the run that made it.

pub struct SavedExport {
    pub bytes: Vec<u8>,
}
