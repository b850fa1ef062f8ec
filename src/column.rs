//! Facts about entries that cost no memory until some entry has one.

/// Makes room for one more item, growing by an eighth: doubling would waste a third on average.
pub(crate) fn reserve_one<T>(items: &mut Vec<T>) {
    if items.len() == items.capacity() {
        items.reserve_exact(items.len() / 8 + 4);
    }
}

/// One `T` for each index, where indices past the end stand for the default.
#[derive(Default)]
pub(crate) struct Column<T>(Vec<T>);

impl<T: Default> Column<T> {
    #[inline]
    pub(crate) fn get(&self, index: u32) -> Option<&T> {
        self.0.get(index as usize)
    }

    #[inline]
    pub(crate) fn set(&mut self, index: u32, value: T) {
        match self.0.get_mut(index as usize) {
            Some(item) => *item = value,
            None => self.extend(index, value),
        }
    }

    #[cold]
    fn extend(&mut self, index: u32, value: T) {
        while self.0.len() <= index as usize {
            reserve_one(&mut self.0);
            self.0.push(T::default());
        }
        self.0[index as usize] = value;
    }

    #[inline]
    pub(crate) fn reset(&mut self, index: u32) {
        if let Some(value) = self.0.get_mut(index as usize) {
            *value = T::default();
        }
    }

    /// Moves the item at `from` to `to`, and leaves the default behind.
    pub(crate) fn relocate(&mut self, from: u32, to: u32) {
        if let Some(item) = self.0.get_mut(from as usize).map(std::mem::take) {
            self.set(to, item);
        }
    }

    /// Frees the items from `length` on.
    pub(crate) fn shrink_to(&mut self, length: u32) {
        self.0.truncate(length as usize);
        self.0.shrink_to_fit();
    }
}
