//! A trie over telephone keys. An ordinary number leaves it within a few keys, however many countries are
//! loaded.

const KEYS: &[u8; 13] = b"0123456789+*#";

/// The branch that each byte takes; `KEYS.len()`, which is never linked, for a byte that is no key.
const BRANCH: [u8; 256] = {
    let mut table = [KEYS.len() as u8; 256];
    let mut branch = 0;
    while branch < KEYS.len() {
        table[KEYS[branch] as usize] = branch as u8;
        branch += 1;
    }
    table
};

/// Zero, the root, means no child. A value is an index plus one.
#[derive(Clone, Debug, Default)]
#[repr(align(64))]
struct Node {
    children: [u32; KEYS.len() + 1],
    value: u32,
}

#[derive(Clone, Debug)]
pub(super) struct Trie<T> {
    nodes: Vec<Node>,
    values: Vec<T>,
}

impl<T> Trie<T> {
    /// Each key is made of `KEYS` and comes once.
    pub fn new(entries: impl IntoIterator<Item = (String, T)>) -> Self {
        let mut trie = Self { nodes: vec![Node::default()], values: Vec::new() };
        for (keys, value) in entries {
            let mut at = 0;
            for branch in keys.bytes().map(|key| usize::from(BRANCH[usize::from(key)])) {
                if trie.nodes[at].children[branch] == 0 {
                    trie.nodes[at].children[branch] = trie.nodes.len() as u32;
                    trie.nodes.push(Node::default());
                }
                at = trie.nodes[at].children[branch] as usize;
            }
            trie.values.push(value);
            trie.nodes[at].value = trie.values.len() as u32;
        }
        trie
    }

    /// The value for exactly these keys. A final `#`, which ends dialling on many phones, is ignored.
    #[inline(always)]
    pub fn get(&self, mut keys: impl Iterator<Item = u8>) -> Option<&T> {
        let mut node = self.nodes.first()?;
        while let Some(key) = keys.next() {
            match node.children[usize::from(BRANCH[usize::from(key)])] {
                0 if key == b'#' && keys.next().is_none() => break,
                0 => return None,
                child => node = self.nodes.get(child as usize)?,
            }
        }
        self.values.get((node.value as usize).checked_sub(1)?)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.values.iter()
    }
}
