//! A running summary of a column's numbers.

/// Numbers that often stand for "missing".
const STAND_INS: [f64; 15] = [
    0.0, -1.0, -9.0, -99.0, -999.0, -9999.0, 99.0, 99.9, 777.0, 888.0, 999.0, 999.9, 7777.0, 9999.0, 99999.0,
];
/// Fewer values say too little about where a column lies.
const ENOUGH_VALUES: f64 = 10.0;
/// How many standard deviations outside the other values a stand-in is far from them: if it occurs once,
/// and if it occurs more often.
const FAR_ONCE: f64 = 3.0;
const FAR_REPEATED: f64 = 1.0;

/// The usual stand-ins counted apart, and the other values summarised.
#[derive(Clone, Copy)]
pub(super) struct Spread {
    stand_ins: [u64; STAND_INS.len()],
    count: f64,
    pub(super) mean: f64,
    squares: f64,
    range: (f64, f64),
}

impl Default for Spread {
    fn default() -> Self {
        Self {
            stand_ins: [0; STAND_INS.len()],
            count: 0.0,
            mean: 0.0,
            squares: 0.0,
            range: (f64::MAX, f64::MIN),
        }
    }
}

impl Spread {
    #[inline]
    pub(super) fn add(&mut self, value: f64) {
        if STAND_INS.iter().fold(false, |found, &stand_in| found | (stand_in == value)) {
            self.stand_ins
                .iter_mut()
                .zip(STAND_INS)
                .for_each(|(count, stand_in)| *count += u64::from(stand_in == value));
            return;
        }
        let apart = value - self.mean;
        self.count += 1.0;
        self.mean += apart / self.count;
        self.squares += apart * (value - self.mean);
        self.range = (self.range.0.min(value), self.range.1.max(value));
    }

    pub(super) fn has_enough(&self) -> bool {
        self.count >= ENOUGH_VALUES
    }

    pub(super) fn sd(&self) -> f64 {
        (self.squares / self.count).sqrt()
    }

    /// The stand-ins that lie far from all other values, and how often each occurs.
    pub(super) fn spikes(&self) -> impl Iterator<Item = (f64, u64)> {
        STAND_INS.into_iter().zip(self.stand_ins).filter(|&(value, count)| {
            let distance = (self.range.0 - value).max(value - self.range.1);
            // A zero or −1 next to small codes is just one more code.
            let is_code = distance <= 1.0 && self.range.0.fract() == 0.0;
            count > 0
                && self.has_enough()
                && !is_code
                && self.sd() > 0.0
                && distance > self.sd() * if count == 1 { FAR_ONCE } else { FAR_REPEATED }
        })
    }
}
