//! Lists the free nodes of a pool at rest. Only the build in `checks/` has it.

use super::{Acquire, Batch, NodeId, NodeLists, Pool, Stack};

impl Pool {
    /// The nodes on the free stack and in the free lists of `threads`, which are at rest.
    pub(in crate::raw) fn free_nodes<'a>(
        &self,
        threads: impl Iterator<Item = &'a NodeLists>,
    ) -> Vec<NodeId> {
        let mut nodes = Vec::new();
        let mut list = |stack: &Stack<Batch>, all: bool| {
            for batch in Vec::from_iter(stack.take_all()).into_iter().rev() {
                nodes.extend(batch.iter().filter(|_| all || !batch.is_filled()));
                stack.push(batch);
            }
        };
        list(&self.shared.free, true);
        list(&self.shared.sealed, false);
        for link in Vec::from_iter(self.shared.bales.take_all())
            .into_iter()
            .rev()
        {
            let bale = link.take();
            nodes.extend(&bale.0);
            link.set(bale);
            self.shared.bales.push(link);
        }
        for lists in threads {
            // SAFETY: nobody changes the lists meanwhile.
            let batch = unsafe { lists.free.load(Acquire).as_ref() };
            nodes.extend(batch.into_iter().flat_map(|batch| batch.iter()));
        }
        nodes
    }
}
