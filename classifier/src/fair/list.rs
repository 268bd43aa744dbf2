//! Doubly linked lists of indices. The links live apart from the items, so one item can be on several lists.

const NIL: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(crate) struct List {
    first: u32,
    last: u32,
}

impl List {
    pub const EMPTY: Self = Self { first: NIL, last: NIL };

    pub fn first(&self) -> Option<u32> {
        (self.first != NIL).then_some(self.first)
    }
}

/// The previous and next index of each index, for any number of lists that share no item.
pub(crate) struct Links(Vec<[u32; 2]>);

impl Links {
    pub fn new(capacity: usize) -> Self {
        Self(vec![[0; 2]; capacity])
    }

    pub fn append(&mut self, list: &mut List, index: u32) {
        self.0[index as usize] = [list.last, NIL];
        match list.last {
            NIL => list.first = index,
            last => self.0[last as usize][1] = index,
        }
        list.last = index;
    }

    /// `index` must be on `list`.
    pub fn unlink(&mut self, list: &mut List, index: u32) {
        let [previous, next] = self.0[index as usize];
        match previous {
            NIL => list.first = next,
            _ => self.0[previous as usize][1] = next,
        }
        match next {
            NIL => list.last = previous,
            _ => self.0[next as usize][0] = previous,
        }
    }

    pub fn next(&self, index: u32) -> Option<u32> {
        Some(self.0[index as usize][1]).filter(|&next| next != NIL)
    }
}

/// Values in reused places, reserved at the start and touched only when first needed.
pub(crate) struct Slab<T> {
    places: Vec<Option<T>>,
    free: Vec<u32>,
    capacity: usize,
}

impl<T> Slab<T> {
    pub fn new(capacity: usize) -> Self {
        Self { places: Vec::with_capacity(capacity), free: Vec::with_capacity(capacity), capacity }
    }

    pub fn room(&self) -> usize {
        self.capacity - self.places.len() + self.free.len()
    }

    /// There must be [`room`](Self::room).
    pub fn insert(&mut self, value: T) -> u32 {
        let index = self.free.pop().unwrap_or_else(|| {
            self.places.push(None);
            self.places.len() as u32 - 1
        });
        self.places[index as usize] = Some(value);
        index
    }

    pub fn remove(&mut self, index: u32) -> Option<T> {
        let value = self.places.get_mut(index as usize)?.take()?;
        self.free.push(index);
        Some(value)
    }

    pub fn get(&self, index: u32) -> Option<&T> {
        self.places.get(index as usize)?.as_ref()
    }

    pub fn get_mut(&mut self, index: u32) -> Option<&mut T> {
        self.places.get_mut(index as usize)?.as_mut()
    }
}
