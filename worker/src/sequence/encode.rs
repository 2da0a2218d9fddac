//! Matches columns with a struct's fields, and makes a record of each row.

use std::ops::Range;

use arrow_array::{Array, ArrayRef};
use arrow_schema::{DataType, Fields};
use lakelift_crds::did_you_mean;
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::spec::Protocol;
use thrift::protocol::{
    TBinaryOutputProtocol, TCompactOutputProtocol, TFieldIdentifier, TListIdentifier,
    TMapIdentifier, TOutputProtocol, TSetIdentifier, TStructIdentifier, TType,
};

use super::idl::{Idl, Type};
use crate::table::schema::{pair, shown};
use crate::values::cell::{self, Cell, check_distinct, check_items, unfit, within};
use crate::{Result, internal};

/// A struct's fields that have a column, in the order of their numbers.
pub(super) struct Record {
    members: Vec<Bound>,
    is_union: bool,
}

struct Bound {
    /// The column's.
    place: usize,
    name: String,
    id: i16,
    is_required: bool,
    shape: Shape,
}

/// A type, with what it holds matched to what the column holds.
struct Shape {
    kind: Type,
    /// Those of a list's items, or of a map's keys and values.
    inner: Vec<Self>,
    record: Option<Record>,
}

impl Record {
    /// The columns at the places in `spare` need no field.
    pub(super) fn bind(idl: &Idl, place: usize, columns: &Fields, spare: &[usize]) -> Result<Self> {
        let own = &idl.structs[place];
        let names = own.members.iter().map(|member| member.name.as_str());
        let mismatch = |message: String| Reason::TargetMismatch.because(message);
        let mut members = Vec::<Bound>::new();
        for (place, column) in columns.iter().enumerate() {
            let name = column.name();
            let Some(member) = cell::matching(name, names.clone()).map(|at| &own.members[at])
            else {
                if spare.contains(&place) {
                    continue;
                }
                let hint = did_you_mean(name, names.clone());
                return Err(mismatch(format!(
                    "`{name}` has no field in struct {}; {hint} Rename it or leave it out, in SQL",
                    own.name
                )));
            };
            if let Some(other) = members.iter().find(|other| other.id == member.id) {
                return Err(mismatch(format!(
                    "`{name}` is for the same field as `{}`. Leave one out",
                    other.name
                )));
            }
            let shape = Shape::bind(idl, &member.kind, column.data_type());
            let shape = shape.map_err(|failure| within(name, failure))?;
            let (id, is_required) = (member.id, member.is_required);
            members.push(Bound { place, name: name.clone(), id, is_required, shape });
        }
        let is_bound = |id| members.iter().any(|member| member.id == id);
        if let Some(member) = own.members.iter().find(|own| own.is_required && !is_bound(own.id)) {
            return Err(mismatch(format!(
                "`{}` is missing, and struct {} requires it. Add it in SQL",
                member.name, own.name
            )));
        }
        members.sort_by_key(|member| member.id);
        Ok(Self { members, is_union: own.is_union })
    }

    pub(super) fn encode(
        &self,
        protocol: Protocol,
        columns: &[ArrayRef],
        row: usize,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        match protocol {
            Protocol::Binary => {
                self.write(columns, row, &mut TBinaryOutputProtocol::new(out, true))
            }
            Protocol::Compact => self.write(columns, row, &mut TCompactOutputProtocol::new(out)),
        }
    }

    fn write(
        &self,
        columns: &[ArrayRef],
        row: usize,
        out: &mut impl TOutputProtocol,
    ) -> Result<()> {
        out.write_struct_begin(&TStructIdentifier::new("")).map_err(internal)?;
        let mut written = 0;
        for Bound { place, name, id, is_required, shape } in &self.members {
            let column = &*columns[*place];
            if column.is_null(row) && *is_required {
                let message =
                    format!("`{name}` is NULL, and its field is required. Fill it in SQL");
                return Err(Reason::RowRefused.because(message));
            }
            if column.is_valid(row) {
                let field_type = shape.kind.on_wire();
                out.write_field_begin(&TFieldIdentifier { name: None, field_type, id: Some(*id) })
                    .map_err(internal)?;
                shape.write(column, row, out).map_err(|failure| within(name, failure))?;
                out.write_field_end().map_err(internal)?;
                written += 1;
            }
        }
        if self.is_union && written != 1 {
            let message = format!("has {written} fields that are not NULL, and a union takes one");
            return Err(Reason::RowRefused.because(message));
        }
        out.write_field_stop().and_then(|()| out.write_struct_end()).map_err(internal)
    }
}

impl Shape {
    fn bind(idl: &Idl, kind: &Type, column: &DataType) -> Result<Self> {
        use DataType::*;
        let (mut inner, mut record) = (Vec::new(), None);
        match (kind, column) {
            (Type::List(item) | Type::Set(item), List(own)) => {
                inner.push(Self::bind(idl, item, own.data_type())?);
            }
            (Type::Map(key, value), Map(entries, _)) => {
                for (kind, own) in [key, value].into_iter().zip(pair(entries)?) {
                    inner.push(Self::bind(idl, kind, own.data_type())?);
                }
            }
            (Type::Struct(place), Struct(fields)) => {
                record = Some(Record::bind(idl, *place, fields, &[])?);
            }
            (Type::Bool, Boolean)
            | (Type::Double, Float32 | Float64)
            | (Type::Binary, Binary | Utf8)
            | (Type::Uuid | Type::Enum(_), Utf8)
            | (Type::Integer(TType::I32 | TType::I64), Date32)
            | (Type::Integer(TType::I64), Timestamp(..)) => {}
            (Type::Integer(_) | Type::Enum(_), _) if cell::is_integer(column) => {}
            (Type::String, _) if cell::is_spelt(column) => {}
            _ => {
                return Err(Reason::TargetMismatch.because(format!(
                    "holds {}, which does not fit its field's {}. Cast it in SQL, or change the field",
                    shown(column),
                    idl.shown(kind)
                )));
            }
        }
        Ok(Self { kind: kind.clone(), inner, record })
    }

    fn check_distinct(&self, items: &dyn Array, places: Range<usize>) -> Result<()> {
        check_distinct(items, places, |place, out| {
            self.write(items, place, &mut TBinaryOutputProtocol::new(out, true))
        })
    }

    fn write(&self, column: &dyn Array, row: usize, out: &mut impl TOutputProtocol) -> Result<()> {
        let cell = Cell::of(column, row)?;
        let written = match (&self.kind, &cell) {
            (_, &Cell::Boolean(value)) => out.write_bool(value),
            (_, &Cell::Float(value)) => out.write_double(value.into()),
            (_, &Cell::Double(value)) => out.write_double(value),
            (_, Cell::Binary(value)) => out.write_bytes(value),
            (Type::String | Type::Binary, Cell::Text(value)) => out.write_string(value),
            (Type::String, _) => out.write_string(&cell::text(column, row)?),
            (Type::Uuid, Cell::Text(text)) => {
                let uuid =
                    text.parse().map_err(|_| unfit(format!("holds `{text}`, which is no UUID")))?;
                out.write_uuid(&uuid)
            }
            (Type::Enum(own), _) => out.write_i32(number_in(own, &cell)?),
            (Type::Integer(TType::I08), _) => out.write_i8(cell.integer("i8")?),
            (Type::Integer(TType::I16), _) => out.write_i16(cell.integer("i16")?),
            (Type::Integer(TType::I32), _) => out.write_i32(cell.integer("i32")?),
            (Type::Integer(_), _) => out.write_i64(cell.integer("i64")?),
            (kind, Cell::List(items, places)) => {
                let (item, is_set) = (&self.inner[0], matches!(kind, Type::Set(_)));
                match is_set {
                    true => item.check_distinct(*items, places.clone())?,
                    false => check_items(*items, places.clone())?,
                }
                let (on_wire, size) = (item.kind.on_wire(), places.len() as i32);
                match is_set {
                    true => out.write_set_begin(&TSetIdentifier::new(on_wire, size)),
                    false => out.write_list_begin(&TListIdentifier::new(on_wire, size)),
                }
                .map_err(internal)?;
                // Neither protocol writes anything at a collection's end.
                return places.clone().try_for_each(|place| item.write(*items, place, out));
            }
            (_, Cell::Map(keys, values, places)) => {
                self.inner[0].check_distinct(*keys, places.clone())?;
                check_items(*values, places.clone())?;
                let (key, value) = (&self.inner[0], &self.inner[1]);
                let map = TMapIdentifier::new(
                    key.kind.on_wire(),
                    value.kind.on_wire(),
                    places.len() as i32,
                );
                out.write_map_begin(&map).map_err(internal)?;
                return places.clone().try_for_each(|place| {
                    key.write(*keys, place, out)?;
                    value.write(*values, place, out)
                });
            }
            (_, Cell::Record(columns)) if let Some(record) = &self.record => {
                return record.write(columns, row, out);
            }
            _ => return Err(internal("a value does not fit the field that it was matched with")),
        };
        written.map_err(internal)
    }
}

/// A label may be in any case.
fn number_in(own: &super::idl::Enum, cell: &Cell) -> Result<i32, Failure> {
    let labels = own.values.iter().map(|(label, _)| label.as_str());
    match cell {
        Cell::Text(text) => {
            let place = labels.clone().position(|label| label == *text);
            let place = place.or_else(|| cell::matching(text, labels.clone()));
            place.map(|place| own.values[place].1).ok_or_else(|| {
                let hint = did_you_mean(text, labels);
                unfit(format!("holds `{text}`, which is not in enum {}; {hint}", own.name))
            })
        }
        _ => match cell.integer("an enum")? {
            number if own.values.iter().any(|value| value.1 == number) => Ok(number),
            number => Err(unfit(format!("holds {number}, which is not in enum {}", own.name))),
        },
    }
}
