//! JSON with one object on each line.

use std::io::{BufRead, Read};
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_schema::{DataType, FieldRef, Fields, Schema};
use datafusion::arrow::json::ReaderBuilder;
use lakelift_crds::task;
use serde_json::{Map, Value};

use super::text::{Seen, Text, fault};
use super::types::{engine_type, parse};
use super::{BATCH_BYTES, Fault, Sink, field};

/// The integers that a double holds exactly.
const EXACT: u64 = 1 << 53;

struct Lines<'a> {
    text: Text<'a>,
    line: String,
    number: u64,
}

impl<'a> Lines<'a> {
    fn new(file: &'a mut dyn Read, spec: &task::Files) -> Result<Self, Fault> {
        Ok(Self { text: Text::new(file, spec)?, line: String::new(), number: 0 })
    }

    /// The next object, less the columns whose types are given, which are parsed from their text.
    fn next(&mut self, spec: &task::Files) -> Result<Option<Value>, Fault> {
        loop {
            self.line.clear();
            self.text.end_row();
            if self.text.read_line(&mut self.line).map_err(fault)? == 0 {
                return Ok(None);
            }
            self.number += 1;
            if self.line.trim().is_empty() {
                continue;
            }
            let mut object: Map<_, _> = serde_json::from_str(&self.line).map_err(|error| {
                let cause = error.to_string().replace(" at line 1 ", " at ");
                self.at(&format!("{cause}. Each line must be one whole JSON object"))
            })?;
            for name in spec.column_types.keys() {
                object
                    .get_mut(name)
                    .filter(|value| !value.is_array() && !value.is_object())
                    .map(Value::take);
            }
            let object = object.into();
            let is_long =
                |word: &str| word.len() > 18 && word.bytes().all(|byte| byte.is_ascii_digit());
            if has_vast_float(&object)
                && self.line.split(|c: char| !c.is_ascii_alphanumeric() && c != '.').any(is_long)
            {
                return Err(self.at("an integer has over 64 bits. Give its type in columnTypes"));
            }
            return Ok(Some(object));
        }
    }

    fn at(&self, fault: &str) -> Fault {
        format!("line {}: {fault}", self.number)
    }
}

/// Whether a number may be an integer that the parser has rounded.
fn has_vast_float(value: &Value) -> bool {
    match value {
        Value::Array(values) => values.iter().any(has_vast_float),
        Value::Object(object) => object.values().any(has_vast_float),
        other => {
            other.is_f64() && other.as_f64().is_some_and(|float| float.abs() >= i64::MAX as f64)
        }
    }
}

/// The type that holds a value too, if it is another. `Null` stands for one not known yet.
fn widened(so_far: &DataType, value: &Value) -> Result<Option<DataType>, Fault> {
    use DataType::*;
    let is_exact = |number: &serde_json::Number| {
        number.is_f64() || number.as_i64().is_some_and(|integer| integer.unsigned_abs() <= EXACT)
    };
    Ok(match (so_far, value) {
        (_, Value::Null) | (Boolean, Value::Bool(_)) | (Utf8, Value::String(_)) => None,
        (Int64, Value::Number(number)) if number.is_i64() => None,
        (Float64, Value::Number(number)) if is_exact(number) => None,
        (Null, Value::Bool(_)) => Some(Boolean),
        (Null, Value::String(_)) => Some(Utf8),
        (Null, Value::Number(number)) if number.is_i64() => Some(Int64),
        (Null | Int64, Value::Number(number)) if number.is_f64() => Some(Float64),
        (Null, Value::Array(_) | Value::Object(_)) => {
            let empty = if value.is_array() {
                List(field("element", Null))
            } else {
                Struct(Fields::empty())
            };
            Some(widened(&empty, value)?.unwrap_or(empty))
        }
        (List(item), Value::Array(values)) => {
            let mut wider = None;
            for value in values {
                wider = widened(wider.as_ref().unwrap_or(item.data_type()), value)?.or(wider);
            }
            wider.map(|item| List(field("element", item)))
        }
        (Struct(fields), Value::Object(object)) => {
            let mut wider: Option<Vec<FieldRef>> = None;
            for (name, value) in object {
                let known = fields.find(name);
                let own = known.map_or(&Null, |(_, field)| field.data_type());
                let own = widened(own, value).map_err(|fault| format!("`{name}` {fault}"))?;
                match (known, own) {
                    (Some(_), None) => {}
                    (Some((place, _)), Some(own)) => {
                        wider.get_or_insert_with(|| fields.to_vec())[place] = field(name, own)
                    }
                    (None, own) => wider
                        .get_or_insert_with(|| fields.to_vec())
                        .push(field(name, own.unwrap_or(Null))),
                }
            }
            wider.map(|fields| Struct(fields.into()))
        }
        _ => {
            return Err(format!(
                "holds a value that does not fit {so_far}. Give its type in columnTypes"
            ));
        }
    })
}

/// What was NULL in every row of the sample is text.
fn settled(data_type: &DataType) -> DataType {
    let settle = |own: &FieldRef| field(own.name(), settled(own.data_type()));
    match data_type {
        DataType::Null => DataType::Utf8,
        DataType::List(item) => DataType::List(settle(item)),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(settle).collect()),
        other => other.clone(),
    }
}

#[derive(Default)]
pub(super) struct Sampler(pub(super) Fields);

impl Sampler {
    pub(super) fn add(
        &mut self,
        file: &mut dyn Read,
        spec: &task::Files,
        seen: &mut Seen,
    ) -> Result<(), Fault> {
        let mut lines = Lines::new(file, spec)?;
        while seen.rows < spec.sample_rows
            && let Some(object) = lines.next(spec)?
        {
            (seen.rows, seen.bytes) = (seen.rows + 1, seen.bytes + lines.line.len() as u64);
            let wider = widened(&DataType::Struct(self.0.clone()), &object);
            if let Some(DataType::Struct(fields)) = wider.map_err(|fault| lines.at(&fault))? {
                self.0 = fields;
            }
        }
        Ok(())
    }

    pub(super) fn blank(&self) -> Vec<String> {
        self.0
            .iter()
            .filter(|own| own.data_type().is_null())
            .map(|own| own.name().clone())
            .collect()
    }

    pub(super) fn fields(self, spec: &task::Files) -> Result<Fields, Fault> {
        let typed = |own: &FieldRef| match spec.column_types.get(own.name()) {
            Some(_) if own.data_type().is_nested() => {
                Err(format!("columnTypes has `{}`, which holds lists or objects", own.name()))
            }
            Some(&given) => Ok(field(own.name(), engine_type(given))),
            None => Ok(field(own.name(), settled(own.data_type()))),
        };
        self.0.iter().map(typed).collect()
    }
}

pub(super) fn read(
    file: &mut dyn Read,
    spec: &task::Files,
    all: &Fields,
    chosen: &Fields,
    batch_rows: usize,
    sink: Sink,
) -> Result<(), Fault> {
    let is_given = |own: &FieldRef| spec.column_types.contains_key(own.name());
    let as_read = |own: &FieldRef| {
        if is_given(own) { field(own.name(), DataType::Utf8) } else { own.clone() }
    };
    let schema = Arc::new(Schema::new(chosen.iter().map(as_read).collect::<Fields>()));
    let builder =
        ReaderBuilder::new(schema).with_batch_size(batch_rows).with_coerce_primitive(true);
    let mut decoder = builder.build_decoder().map_err(fault)?;
    let (mut lines, known) = (Lines::new(file, spec)?, DataType::Struct(all.clone()));
    loop {
        let (mut numbers, mut bytes) = (Vec::new(), 0);
        while numbers.len() < batch_rows
            && bytes < BATCH_BYTES
            && let Some(object) = lines.next(spec)?
        {
            // The decoder would cut 1.5 to 1, and pass over a key that it does not know.
            if let Some(DataType::Struct(wider)) =
                widened(&known, &object).map_err(|fault| lines.at(&fault))?
            {
                let name = wider
                    .iter()
                    .find(|own| all.find(own.name()).is_none_or(|(_, known)| known != *own));
                let name = name.map_or("", |own| own.name());
                return Err(lines.at(&format!(
                    "`{name}` has a key or a type that the first rows lack. Raise `sampleRows`"
                )));
            }
            if !chosen.is_empty() {
                decoder.decode(lines.line.as_bytes()).map_err(|error| lines.at(&fault(error)))?;
            }
            numbers.push(lines.number);
            bytes += lines.line.len();
        }
        if numbers.is_empty() {
            return Ok(());
        }
        let batch = decoder.flush().map_err(fault)?;
        let typed = |(column, own): (&arrow_array::ArrayRef, &FieldRef)| match is_given(own) {
            true => parse(column.as_string::<i32>().iter(), own, spec)
                .map_err(|(row, fault)| format!("line {}: `{}` {fault}", numbers[row], own.name())),
            false => Ok(column.clone()),
        };
        let columns = batch.iter().flat_map(|batch| batch.columns()).zip(chosen).map(typed);
        if !sink(numbers.len(), columns.collect::<Result<_, _>>()?) {
            return Ok(());
        }
    }
}
