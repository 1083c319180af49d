//! Plans that many tests share.

/// A plan for `clinic` tables that trains in a moment.
pub const QUICK: &str = "[gold]\nweight = \"reported\"\n[model]\nwidth = 16\n[training]\nrounds = 8\n";

/// A plan for any table that hardly trains at all, for tests of reading and writing.
pub const TINY: &str = "[model]\nwidth = 4\n[training]\nrounds = 1\nlocal_steps = 1\n";
