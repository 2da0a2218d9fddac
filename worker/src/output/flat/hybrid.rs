//! Parquet's hybrid of run lengths and bit packing, for keys and definition levels.

/// Values are packed in groups of this many.
const GROUP: usize = 8;
/// The most groups whose count fits one byte. Other writers stop there too.
const MOST_GROUPS: usize = 63;

pub(super) fn encode(mut values: &[u32], width: usize, out: &mut Vec<u8>) {
    let is_run =
        |group: &[u32; GROUP]| group.iter().fold(0, |unlike, value| unlike | value ^ group[0]) == 0;
    while let Some(&first) = values.first() {
        let (groups, rest) = values.as_chunks::<GROUP>();
        let taken = match groups.iter().take(MOST_GROUPS).take_while(|group| !is_run(group)).count()
        {
            0 if groups.is_empty() => {
                out.push(1 << 1 | 1);
                pack(
                    &[std::array::from_fn(|at| rest.get(at).map_or(0, |&value| value))],
                    width,
                    out,
                );
                rest.len()
            }
            0 => {
                let length = values.iter().take_while(|&&value| value == first).count();
                run(first, length, width, out);
                length
            }
            count => {
                out.push((count << 1 | 1) as u8);
                pack(&groups[..count], width, out);
                count * GROUP
            }
        };
        values = &values[taken..];
    }
}

pub(super) fn run(value: u32, length: usize, width: usize, out: &mut Vec<u8>) {
    let mut header = length << 1;
    while header >= 0x80 {
        out.push(header as u8 | 0x80);
        header >>= 7;
    }
    out.push(header as u8);
    out.extend_from_slice(&value.to_le_bytes()[..width.div_ceil(8)]);
}

/// Each group takes `width` bytes, from the lowest bit up.
#[inline]
fn pack(groups: &[[u32; GROUP]], width: usize, out: &mut Vec<u8>) {
    let (start, length) = (out.len(), groups.len() * width);
    // Each write spills zeros over where the next one goes.
    out.resize(start + length + size_of::<u128>(), 0);
    let packed = &mut out[start..];
    let four = |values: &[u32]| {
        values.iter().rev().fold(0u64, |bits, &value| bits << width | u64::from(value))
    };
    for (group, at) in groups.iter().zip((0..).step_by(width)) {
        if width <= 16 {
            let bits = u128::from(four(&group[..4])) | u128::from(four(&group[4..])) << (4 * width);
            packed[at..at + 16].copy_from_slice(&bits.to_le_bytes());
        } else {
            for (&value, bit) in group.iter().zip((at * 8..).step_by(width)) {
                let bits = u64::from(packed[bit / 8]) | u64::from(value) << (bit % 8);
                packed[bit / 8..][..8].copy_from_slice(&bits.to_le_bytes());
            }
        }
    }
    out.truncate(start + length);
}
