//! Checks a `nest`.

use super::positive;
use crate::task::{Child, Nest, Order};
use crate::{Problems, spec};

const MOST_CHILDREN: usize = 32;

pub(super) fn check(nest: &spec::Nest, path: &str, problems: &mut Problems) -> Nest {
    if nest.key.is_empty() {
        problems.add(format!("{path}.key"), "name the parent's key columns");
    }
    if !(1..=MOST_CHILDREN).contains(&nest.children.len()) {
        problems
            .add(format!("{path}.children"), format!("give from 1 to {MOST_CHILDREN} children"));
    }
    let child = |(index, child): (usize, &spec::Child)| {
        let field = |name: &str| format!("{path}.children[{index}].{name}");
        if child.name.is_empty()
            || nest.children[..index].iter().any(|earlier| earlier.name == child.name)
        {
            problems.add(field("as"), "give each child a name of its own");
        }
        let key = if child.key.is_empty() { &nest.key } else { &child.key };
        if key.len() != nest.key.len() {
            problems.add(
                field("key"),
                format!("give {} columns, as the parent's key has", nest.key.len()),
            );
        }
        let one = child.one.unwrap_or(false);
        if one && child.max_per_key.is_some() {
            problems.add(field("maxPerKey"), "`one` allows one row already; leave this out");
        }
        Child {
            from: child.from.as_str().into(),
            name: child.name.clone(),
            key: key.clone(),
            order_by: child.order_by.iter().map(|text| Order::from(text.as_str())).collect(),
            max_per_key: positive(child.max_per_key, &field("maxPerKey"), problems)
                .or(one.then_some(1)),
            one,
            overflow: child.overflow.unwrap_or_default(),
            orphans: child.orphans.unwrap_or_default(),
        }
    };
    Nest {
        parent: nest.parent.as_str().into(),
        key: nest.key.clone(),
        children: nest.children.iter().enumerate().map(child).collect(),
    }
}
