//! How large a workbook may be.

/// A workbook is read in memory, so what it unpacks to is limited, and so is its text.
pub(super) const MAX_WORKBOOK: u64 = 512 << 20;
pub(super) const MAX_ROWS: u32 = 1 << 20;
