//! Makes columns of Thrift records.

use std::sync::Arc;

use arrow_array::builder::{
    BinaryBuilder, BooleanBuilder, Float64Builder, Int64Builder, StringBuilder,
};
use arrow_array::{ArrayRef, ListArray, MapArray, StructArray};
use arrow_buffer::{NullBufferBuilder, OffsetBuffer};
use arrow_schema::{DataType, Field, FieldRef, Fields};
use lakelift_crds::spec::Protocol;
use thrift::TConfiguration;
use thrift::protocol::{TBinaryInputProtocol, TCompactInputProtocol, TInputProtocol, TType};

use super::Fault;
use super::idl::{Idl, Member, Type};
use crate::table::schema::{map_of, pair};

/// More than any engine takes, and far fewer than a few lines of structs in structs can spell.
const MOST_COLUMNS: usize = 100_000;

fn field(name: &str, data_type: DataType) -> FieldRef {
    Arc::new(Field::new(name, data_type, true))
}

fn fault(error: impl std::fmt::Display) -> Fault {
    error.to_string()
}

impl Idl {
    /// The columns that records become.
    pub(crate) fn fields(&self) -> Result<Fields, Fault> {
        self.fields_of(0, &mut Vec::new(), &mut 0)
    }

    fn fields_of(
        &self,
        place: usize,
        outer: &mut Vec<usize>,
        count: &mut usize,
    ) -> Result<Fields, Fault> {
        let own = &self.structs[place];
        *count += own.members.len() + 1;
        if outer.contains(&place) {
            return Err(format!(
                "struct {} holds itself, which no column can. Leave that field out",
                own.name
            ));
        }
        if *count > MOST_COLUMNS {
            return Err(format!(
                "its fields would make over {MOST_COLUMNS} columns. Leave some out"
            ));
        }
        outer.push(place);
        let column =
            |member: &Member| Ok(field(&member.name, self.type_of(&member.kind, outer, count)?));
        let fields = own.members.iter().map(column).collect();
        outer.pop();
        fields
    }

    fn type_of(
        &self,
        kind: &Type,
        outer: &mut Vec<usize>,
        count: &mut usize,
    ) -> Result<DataType, Fault> {
        let mut inner = |name, kind| self.type_of(kind, outer, count).map(|own| field(name, own));
        Ok(match kind {
            Type::Bool => DataType::Boolean,
            Type::Integer(TType::I64) => DataType::Int64,
            Type::Integer(TType::I32) => DataType::Int32,
            Type::Integer(_) => DataType::Int16,
            Type::Double => DataType::Float64,
            Type::String | Type::Uuid | Type::Enum(_) => DataType::Utf8,
            Type::Binary => DataType::Binary,
            Type::List(item) | Type::Set(item) => DataType::List(inner("element", item)?),
            Type::Map(key, value) => map_of(inner("key", key)?, inner("value", value)?),
            // Parquet has no record without fields, so such a struct says only that it is there.
            Type::Struct(place) if self.structs[*place].members.is_empty() => DataType::Boolean,
            Type::Struct(place) => DataType::Struct(self.fields_of(*place, outer, count)?),
        })
    }
}

/// The columns of one struct.
pub(super) struct Columns<'a> {
    idl: &'a Idl,
    place: usize,
    /// For each of its members. None for one that is not wanted.
    columns: Vec<Option<Column<'a>>>,
    is_present: Vec<bool>,
    /// The numbers of the fields that records had and the struct has not.
    unknown: Vec<i16>,
}

struct Column<'a> {
    kind: &'a Type,
    values: Values<'a>,
}

enum Values<'a> {
    Boolean(BooleanBuilder),
    Integer(Int64Builder),
    Double(Float64Builder),
    Text(StringBuilder),
    Binary(BinaryBuilder),
    /// Each one's length, and the items or else the keys and values.
    Collection(Vec<usize>, NullBufferBuilder, Vec<Column<'a>>),
    Record(NullBufferBuilder, Columns<'a>),
}

impl<'a> Columns<'a> {
    /// Takes a struct that `Idl::fields` has passed.
    pub(super) fn new(idl: &'a Idl, place: usize, is_wanted: &dyn Fn(&str) -> bool) -> Self {
        let column = |own: &'a Member| is_wanted(&own.name).then(|| Column::new(idl, &own.kind));
        let columns: Vec<_> = idl.structs[place].members.iter().map(column).collect();
        Self { idl, place, is_present: vec![false; columns.len()], columns, unknown: Vec::new() }
    }

    /// This and each `read` give the number of values that they add, NULLs among them.
    pub(super) fn push(&mut self, mut record: &[u8]) -> Result<usize, Fault> {
        // Nothing in a record is larger than it, so a damaged length costs no memory.
        let most = Some(record.len().max(1));
        let limits = TConfiguration::builder().max_message_size(None).max_frame_size(None);
        let limits =
            limits.max_string_size(most).max_container_size(most).build().map_err(fault)?;
        let values = match self.idl.protocol {
            Protocol::Binary => {
                self.read(&mut TBinaryInputProtocol::with_config(&mut record, true, limits))
            }
            Protocol::Compact => {
                self.read(&mut TCompactInputProtocol::with_config(&mut record, limits))
            }
        }?;
        if record.is_empty() { Ok(values) } else { Err("it goes on after the struct's end".into()) }
    }

    fn read(&mut self, input: &mut impl TInputProtocol) -> Result<usize, Fault> {
        let (own, mut values) = (&self.idl.structs[self.place], 0);
        self.is_present.fill(false);
        input.read_struct_begin().map_err(cut)?;
        loop {
            let field = input.read_field_begin().map_err(cut)?;
            let (on_wire, id) = (field.field_type, field.id.unwrap_or(0));
            if on_wire == TType::Stop {
                break;
            }
            let Some(place) = own.members.iter().position(|member| member.id == id) else {
                if !self.unknown.contains(&id) {
                    self.unknown.push(id);
                }
                input.skip(on_wire).map_err(cut)?;
                continue;
            };
            let Member { name, kind, .. } = &own.members[place];
            let read = match &mut self.columns[place] {
                _ if std::mem::replace(&mut self.is_present[place], true) => {
                    Err("it comes twice".into())
                }
                Some(column) => column.read(on_wire, input),
                None => {
                    agree(on_wire, kind).and_then(|()| input.skip(on_wire).map(|()| 0).map_err(cut))
                }
            };
            values += read.map_err(|fault| format!("field `{name}`: {fault}"))?;
        }
        for ((member, column), &is_present) in
            own.members.iter().zip(&mut self.columns).zip(&self.is_present)
        {
            if !is_present && member.is_required {
                return Err(format!("it lacks the required field `{}`", member.name));
            }
            values += column.as_mut().filter(|_| !is_present).map_or(0, Column::push_null);
        }
        input.read_struct_end().map(|()| values).map_err(cut)
    }

    /// Gives what a column has gathered.
    pub(super) fn take(&mut self, field: &Field) -> Result<ArrayRef, Fault> {
        let members = self.idl.structs[self.place].members.iter().zip(&mut self.columns);
        let mut named = members.filter(|(member, _)| member.name == *field.name());
        let column = named.next().and_then(|(_, column)| column.as_mut());
        column
            .ok_or_else(|| format!("its struct has no `{}`", field.name()))?
            .take(field.data_type())
    }

    /// Each as `Order.7`.
    pub(super) fn unknown(&self) -> Vec<String> {
        let own =
            self.unknown.iter().map(|id| format!("{}.{id}", self.idl.structs[self.place].name));
        own.chain(self.columns.iter().flatten().flat_map(Column::unknown)).collect()
    }
}

fn cut(error: thrift::Error) -> Fault {
    match error {
        thrift::Error::Transport(_) => "it ends too soon".into(),
        thrift::Error::Protocol(own) => own.message,
        other => other.to_string(),
    }
}

fn agree(on_wire: TType, kind: &Type) -> Result<(), Fault> {
    match kind.on_wire() {
        own if own == on_wire => Ok(()),
        own => Err(format!("it holds {on_wire}, and the struct says {own}")),
    }
}

impl<'a> Column<'a> {
    fn new(idl: &'a Idl, kind: &'a Type) -> Self {
        let collection = |kinds: &[&'a Type]| {
            let inner = kinds.iter().map(|kind| Self::new(idl, kind)).collect();
            Values::Collection(Vec::new(), NullBufferBuilder::new(0), inner)
        };
        let values = match kind {
            Type::Bool => Values::Boolean(BooleanBuilder::with_capacity(0)),
            Type::Integer(_) => Values::Integer(Int64Builder::with_capacity(0)),
            Type::Double => Values::Double(Float64Builder::with_capacity(0)),
            Type::String | Type::Uuid | Type::Enum(_) => {
                Values::Text(StringBuilder::with_capacity(0, 0))
            }
            Type::Binary => Values::Binary(BinaryBuilder::with_capacity(0, 0)),
            Type::List(item) | Type::Set(item) => collection(&[item]),
            Type::Map(key, value) => collection(&[key, value]),
            Type::Struct(place) => {
                Values::Record(NullBufferBuilder::new(0), Columns::new(idl, *place, &|_| true))
            }
        };
        Self { kind, values }
    }

    fn read(&mut self, on_wire: TType, input: &mut impl TInputProtocol) -> Result<usize, Fault> {
        agree(on_wire, self.kind)?;
        let mut values = 1;
        match (&mut self.values, self.kind) {
            (Values::Boolean(all), _) => all.append_value(input.read_bool().map_err(cut)?),
            (Values::Double(all), _) => all.append_value(input.read_double().map_err(cut)?),
            (Values::Binary(all), _) => all.append_value(input.read_bytes().map_err(cut)?),
            (Values::Integer(all), _) => {
                let number = match on_wire {
                    TType::I08 => input.read_i8().map(i64::from),
                    TType::I16 => input.read_i16().map(i64::from),
                    TType::I32 => input.read_i32().map(i64::from),
                    _ => input.read_i64(),
                };
                all.append_value(number.map_err(cut)?);
            }
            (Values::Text(all), Type::Uuid) => {
                all.append_value(input.read_uuid().map_err(cut)?.to_string())
            }
            (Values::Text(all), Type::Enum(own)) => {
                let number = input.read_i32().map_err(cut)?;
                match own.values.iter().find(|value| value.1 == number) {
                    Some((label, _)) => all.append_value(label),
                    None => all.append_value(number.to_string()),
                }
            }
            (Values::Text(all), _) => {
                let text = String::from_utf8(input.read_bytes().map_err(cut)?);
                all.append_value(text.map_err(|_| "it is not UTF-8, so it must be `binary`")?);
            }
            (Values::Collection(lengths, nulls, inner), _) => {
                let header = match on_wire {
                    TType::List => input
                        .read_list_begin()
                        .map(|own| (own.size, [Some(own.element_type), None])),
                    TType::Set => {
                        input.read_set_begin().map(|own| (own.size, [Some(own.element_type), None]))
                    }
                    _ => {
                        input.read_map_begin().map(|own| (own.size, [own.key_type, own.value_type]))
                    }
                };
                let (size, types) = header.map_err(cut)?;
                for _ in 0..size {
                    for (column, on_wire) in inner.iter_mut().zip(types) {
                        values += column.read(on_wire.unwrap_or(TType::Stop), input)?;
                    }
                }
                lengths.push(size.max(0) as usize);
                nulls.append_non_null();
            }
            (Values::Record(nulls, columns), _) => {
                values += columns.read(input)?;
                nulls.append_non_null();
            }
        }
        Ok(values)
    }

    fn push_null(&mut self) -> usize {
        match &mut self.values {
            Values::Boolean(all) => all.append_null(),
            Values::Integer(all) => all.append_null(),
            Values::Double(all) => all.append_null(),
            Values::Text(all) => all.append_null(),
            Values::Binary(all) => all.append_null(),
            Values::Collection(lengths, nulls, _) => {
                lengths.push(0);
                nulls.append_null();
            }
            Values::Record(nulls, own) => {
                nulls.append_null();
                return own.columns.iter_mut().flatten().map(Self::push_null).sum::<usize>() + 1;
            }
        }
        1
    }

    fn take(&mut self, data_type: &DataType) -> Result<ArrayRef, Fault> {
        Ok(match (&mut self.values, data_type) {
            (Values::Boolean(all), _) => Arc::new(all.finish()),
            (Values::Integer(all), _) => {
                arrow_cast::cast(&all.finish(), data_type).map_err(fault)?
            }
            (Values::Double(all), _) => Arc::new(all.finish()),
            (Values::Text(all), _) => Arc::new(all.finish()),
            (Values::Binary(all), _) => Arc::new(all.finish()),
            (Values::Collection(lengths, nulls, inner), DataType::List(item)) => {
                let (offsets, items) = (
                    OffsetBuffer::from_lengths(lengths.drain(..)),
                    inner[0].take(item.data_type())?,
                );
                Arc::new(
                    ListArray::try_new(item.clone(), offsets, items, nulls.finish())
                        .map_err(fault)?,
                )
            }
            (Values::Collection(lengths, nulls, inner), DataType::Map(entries, _)) => {
                let fields = pair(entries).map_err(fault)?;
                let both =
                    inner.iter_mut().zip(fields).map(|(own, field)| own.take(field.data_type()));
                let pairs = StructArray::try_new(
                    fields.to_vec().into(),
                    both.collect::<Result<_, _>>()?,
                    None,
                );
                let (offsets, pairs) =
                    (OffsetBuffer::from_lengths(lengths.drain(..)), pairs.map_err(fault)?);
                Arc::new(
                    MapArray::try_new(entries.clone(), offsets, pairs, nulls.finish(), false)
                        .map_err(fault)?,
                )
            }
            (Values::Record(nulls, own), DataType::Struct(fields)) => {
                let columns =
                    fields.iter().map(|field| own.take(field)).collect::<Result<_, _>>()?;
                Arc::new(
                    StructArray::try_new(fields.clone(), columns, nulls.finish()).map_err(fault)?,
                )
            }
            (Values::Record(nulls, _), _) => {
                let all = arrow_buffer::BooleanBuffer::new_set(nulls.len());
                Arc::new(arrow_array::BooleanArray::new(all, nulls.finish()))
            }
            (Values::Collection(..), _) => return Err(format!("a collection is no {data_type}")),
        })
    }

    fn unknown(&self) -> Vec<String> {
        match &self.values {
            Values::Collection(_, _, inner) => inner.iter().flat_map(Self::unknown).collect(),
            Values::Record(_, own) => own.unknown(),
            _ => Vec::new(),
        }
    }
}
