//! Facts about entries that cost no memory until some entry has one.

/// Makes room for one more item, growing by an eighth: doubling would waste a third on average.
pub(super) fn reserve_one<T>(items: &mut Vec<T>) {
    if items.len() == items.capacity() {
        items.reserve_exact(items.len() / 8 + 4);
    }
}

/// One `T` for each index, where indices past the end stand for the default.
#[derive(Default)]
pub(super) struct Column<T>(Vec<T>);

impl<T: Default> Column<T> {
    #[inline]
    pub(super) fn get(&self, index: u32) -> Option<&T> {
        self.0.get(index as usize)
    }

    #[inline]
    pub(super) fn set(&mut self, index: u32, value: T) {
        while self.0.len() <= index as usize {
            reserve_one(&mut self.0);
            self.0.push(T::default());
        }
        self.0[index as usize] = value;
    }

    #[inline]
    pub(super) fn reset(&mut self, index: u32) {
        if let Some(value) = self.0.get_mut(index as usize) {
            *value = T::default();
        }
    }
}
