//! Parquet's hybrid of run lengths and bit packing, for keys and definition levels.

/// Values are packed in groups of this many.
const GROUP: usize = 8;
/// The most groups whose count fits one byte. Other writers stop there too.
const MOST_GROUPS: usize = 63;

pub(super) fn encode(mut values: &[u32], width: usize, out: &mut Vec<u8>) {
    let is_run =
        |group: &[u32]| group.len() == GROUP && group.iter().all(|value| *value == group[0]);
    while let Some(&first) = values.first() {
        let taken =
            match values.chunks(GROUP).take(MOST_GROUPS).take_while(|group| !is_run(group)).count()
            {
                0 => {
                    let length = values.iter().take_while(|&&value| value == first).count();
                    run(first, length, width, out);
                    length
                }
                groups => {
                    let length = values.len().min(groups * GROUP);
                    out.push((groups << 1 | 1) as u8);
                    values[..length].chunks(GROUP).for_each(|group| pack(group, width, out));
                    length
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

/// Eight values, padded with zeros, take `width` bytes, from the lowest bit up.
#[inline]
fn pack(group: &[u32], width: usize, out: &mut Vec<u8>) {
    let end = out.len() + width;
    if width <= 16 {
        let half = |four: &[u32]| {
            four.iter().rev().fold(0u64, |bits, &value| bits << width | u64::from(value))
        };
        let (low, high) = group.split_at(group.len().min(4));
        out.extend_from_slice(
            &(u128::from(half(low)) | u128::from(half(high)) << (4 * width)).to_le_bytes(),
        );
    } else {
        let (mut bits, mut held) = (0u64, 0);
        for &value in group {
            (bits, held) = (bits | u64::from(value) << held, held + width);
            out.extend_from_slice(&bits.to_le_bytes()[..held / 8]);
            (bits, held) = (bits >> (held / 8 * 8), held % 8);
        }
        out.push(bits as u8);
    }
    out.resize(end, 0);
}
