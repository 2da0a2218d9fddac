//! The order of steps, from the steps whose datasets each one reads.

/// Orders nodes so that each follows all that it needs, and otherwise as they were written.
///
/// `needs[n]` lists the nodes that `n` reads. The error is a cycle, each node needing the next.
pub(crate) fn order(needs: &[Vec<usize>]) -> Result<Vec<usize>, Vec<usize>> {
    let mut placed = vec![false; needs.len()];
    let mut order = Vec::with_capacity(needs.len());
    for root in 0..needs.len() {
        let mut trail = vec![root];
        while let Some(&node) = trail.last() {
            match needs[node].iter().find(|&&need| !placed[need]) {
                Some(need) => match trail.iter().position(|seen| seen == need) {
                    Some(start) => return Err(trail.split_off(start)),
                    None => trail.push(*need),
                },
                None => {
                    if !std::mem::replace(&mut placed[node], true) {
                        order.push(node);
                    }
                    trail.pop();
                }
            }
        }
    }
    Ok(order)
}

#[cfg(test)]
mod tests {
    use super::order;

    #[test]
    fn independent_steps_keep_their_written_order() {
        assert_eq!(order(&[vec![], vec![], vec![]]), Ok(vec![0, 1, 2]));
    }

    #[test]
    fn a_step_follows_what_it_reads() {
        assert_eq!(order(&[vec![2, 1], vec![3], vec![3], vec![]]), Ok(vec![3, 2, 1, 0]));
    }

    #[test]
    fn a_cycle_is_named_without_the_steps_that_lead_to_it() {
        assert_eq!(order(&[vec![1], vec![2], vec![1]]), Err(vec![1, 2]));
        assert_eq!(order(&[vec![0]]), Err(vec![0]));
    }
}
