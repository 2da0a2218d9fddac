use std::sync::Arc;

use arrow_array::ArrayRef;
use lakelift_crds::spec::Protocol;

use super::codec::Codec;
use super::container::{ESCAPE, Header, put_length, put_sized};
use super::encode::Record;
use super::{Decoder, Idl};
use crate::Meter;

const IDL: &str = r#"
namespace java example
typedef map<string, list<Inner>> Groups
enum Kind { A, B = 7 }
struct Empty {}
union Inner { 1: double x; 2: Kind kind; 3: Empty none }
struct Item {
  1: required i64 id = 1, // the key
  2: optional Groups groups (note = "x")
  3: set<bool> flags
  40: uuid token
}"#;
/// By the two protocols' specifications: id 5, groups {"k": [{kind: B}]}, flags {true}.
const RECORDS: [(Protocol, &[u8]); 2] = [
    (
        Protocol::Binary,
        b"\x0a\0\x01\0\0\0\0\0\0\0\x05\x0d\0\x02\x0b\x0f\0\0\0\x01\0\0\0\x01k\x0c\0\0\0\x01\x08\0\x02\0\0\0\x07\0\x0e\0\x03\x02\0\0\0\x01\x01\0",
    ),
    (Protocol::Compact, b"\x16\x0a\x1b\x01\x89\x01k\x1c\x25\x0e\0\x1a\x11\x01\0"),
];

fn idl(text: &str, protocol: Protocol) -> Result<Idl, String> {
    Idl::resolve("a.thrift", "Item", protocol, &|_| Ok(text.into()))
}

/// Of two records.
fn file(record: &[u8], codec: Option<Codec>, has_blocks: bool) -> Vec<u8> {
    let [key_class, value_class] =
        ["Text", "BytesWritable"].map(|name| format!("org.apache.hadoop.io.{name}"));
    let mut file =
        Header { key_class, value_class, codec, has_blocks, metadata: [].into(), sync: [9; 16] }
            .encode();
    let packed = |data: &[u8]| codec.map_or(data.into(), |codec| codec.compress(data).unwrap());
    let (key, value) = (b"\x01k", [&(record.len() as u32).to_be_bytes(), record].concat());
    for _ in 0..2 {
        file.extend([&ESCAPE[..], &[9; 16]].concat());
        if has_blocks {
            put_length(&mut file, 1);
            for part in [&[2][..], key, &[value.len() as u8], &value] {
                put_sized(&mut file, &packed(part));
            }
        } else {
            let value = packed(&value);
            file.extend(
                [&(value.len() as u32 + 2).to_be_bytes()[..], &[0, 0, 0, 2], key, &value].concat(),
            );
        }
    }
    file
}

fn read(mut file: &[u8], idl: &Arc<Idl>) -> Result<Vec<ArrayRef>, String> {
    let (decoder, mut last) = (Decoder::new(file, Some(idl.clone()))?, Vec::new());
    decoder.read(&mut file, &decoder.fields, 10, &Meter::default(), &mut |_, columns| {
        last = columns;
        true
    })?;
    Ok(last)
}

#[test]
fn a_record_is_read_and_written_as_the_specification_spells_it() {
    for (protocol, record) in RECORDS {
        let idl = Arc::new(idl(&IDL.replace("; 3: Empty none", ""), protocol).unwrap());
        let columns = read(&file(record, None, false), &idl).unwrap();
        let shown =
            columns.iter().map(|own| arrow_cast::display::array_value_to_string(own, 1).unwrap());
        assert_eq!(shown.collect::<Vec<_>>(), ["5", "{k: [{x: , kind: B}]}", "[true]", "", "k"]);
        let (bound, mut written) =
            (Record::bind(&idl, 0, &idl.fields().unwrap(), &[]).unwrap(), Vec::new());
        bound.encode(protocol, &columns, 0, &mut written).unwrap();
        assert_eq!(written, record);
    }
}

#[test]
fn fuzzed_files_never_panic() {
    let kinds = [
        (None, false),
        (Some(Codec::Snappy), true),
        (Some(Codec::Lz4), true),
        (Some(Codec::Gzip), false),
        (Some(Codec::Zstd), true),
    ];
    let idl = Arc::new(idl(IDL, Protocol::Binary).unwrap());
    let files = kinds.map(|(codec, has_blocks)| file(RECORDS[0].1, codec, has_blocks));
    lakelift_fuzz::fuzz(&files, |file| read(file, &idl).is_ok());
}

#[test]
fn fuzzed_records_never_panic() {
    let idls = RECORDS.map(|(protocol, _)| Arc::new(idl(IDL, protocol).unwrap()));
    lakelift_fuzz::fuzz(&RECORDS.map(|own| own.1.to_vec()), |record| {
        idls.iter().filter(|idl| read(&file(record, None, false), idl).is_ok()).count() > 0
    });
}

#[test]
fn fuzzed_idls_never_panic() {
    lakelift_fuzz::fuzz(&[IDL.into()], |text| {
        idl(&String::from_utf8_lossy(text), Protocol::Binary).and_then(|idl| idl.fields()).is_ok()
    });
}
