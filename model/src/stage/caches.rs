//! What a site keeps from one request to the next. It only saves time, and never changes an answer.

use std::any::Any;

use crate::math::random::Seed;

/// The latest result of some work, with a digest of what it was made from.
pub(crate) struct Memo<T>(Option<(Seed, T)>);

impl<T> Default for Memo<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Memo<T> {
    pub(crate) fn get(&mut self, digest: Seed, make: impl FnOnce() -> T) -> &T {
        self.0.take_if(|(known, _)| *known != digest);
        &self.0.get_or_insert_with(|| (digest, make())).1
    }
}

/// At most one cache of each type, so that a stage can have one without anything else knowing of it.
#[derive(Default)]
pub(crate) struct Caches(Vec<Box<dyn Any + Send>>);

impl Caches {
    /// The cache of this type, which starts empty.
    pub(crate) fn get<T: Any + Send + Default>(&mut self) -> &mut T {
        let place = self.0.iter().position(|cache| cache.is::<T>()).unwrap_or_else(|| {
            self.0.push(Box::<T>::default());
            self.0.len() - 1
        });
        self.0[place].downcast_mut().expect("the cache was chosen by its type")
    }
}
