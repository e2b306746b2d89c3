//! Finds the keys that a text starts with, by one lookup for each length that keys have.

use std::collections::HashMap;

#[derive(Debug)]
pub struct PrefixMap<T> {
    lists: HashMap<Box<[u8]>, Vec<T>, ahash::RandomState>,
    /// In ascending order.
    lengths: Vec<usize>,
}

impl<T> Default for PrefixMap<T> {
    fn default() -> Self {
        Self {
            lists: HashMap::default(),
            lengths: Vec::new(),
        }
    }
}

impl<T> PrefixMap<T> {
    pub fn add(&mut self, key: &[u8], value: T) {
        if let Err(place) = self.lengths.binary_search(&key.len()) {
            self.lengths.insert(place, key.len());
        }
        self.lists.entry(key.into()).or_default().push(value);
    }

    pub fn is_empty(&self) -> bool {
        self.lengths.is_empty()
    }

    /// The values of each such key in the order of their adding, with the longest key's first.
    pub fn starting(&self, text: &[u8]) -> impl Iterator<Item = &[T]> {
        let starts = self
            .lengths
            .iter()
            .rev()
            .filter_map(|&length| text.get(..length));
        starts.filter_map(|start| self.lists.get(start).map(Vec::as_slice))
    }
}
