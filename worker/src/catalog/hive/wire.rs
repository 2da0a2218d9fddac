//! Calls to a Hive metastore, with structs as plain maps from their fields' numbers.

use std::collections::BTreeMap;
use std::io::{BufReader, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use thrift::protocol::{
    TBinaryInputProtocol, TBinaryOutputProtocol, TFieldIdentifier, TInputProtocol, TListIdentifier,
    TMapIdentifier, TMessageIdentifier, TMessageType, TOutputProtocol, TType,
};

use crate::catalog::Parameters;

const CONNECTING: Duration = Duration::from_secs(10);
const ANSWERING: Duration = Duration::from_secs(120);
const MOST_DEPTH: usize = 32;

#[derive(Clone, Debug, Default)]
pub(super) enum Value {
    /// A field that is absent, or of a type that we never look at.
    #[default]
    None,
    Bool(bool),
    Short(i16),
    Int(i32),
    Text(String),
    /// With the type of its items.
    List(TType, Vec<Self>),
    Parameters(Parameters),
    Struct(BTreeMap<i16, Self>),
}

impl Value {
    /// Its fields are numbered from 1.
    pub(super) fn of(fields: impl IntoIterator<Item = Self>) -> Self {
        Self::Struct((1..).zip(fields).collect())
    }

    pub(super) fn structs(items: impl IntoIterator<Item = Self>) -> Self {
        Self::List(TType::Struct, items.into_iter().collect())
    }

    pub(super) fn texts(items: &[String]) -> Self {
        Self::List(TType::String, items.iter().map(Self::text).collect())
    }

    pub(super) fn text(text: impl AsRef<str>) -> Self {
        Self::Text(text.as_ref().into())
    }

    pub(super) fn take(&mut self, field: i16) -> Self {
        if let Self::Struct(fields) = self {
            fields.remove(&field).unwrap_or_default()
        } else {
            Self::None
        }
    }

    pub(super) fn into_text(self) -> String {
        if let Self::Text(text) = self { text } else { String::new() }
    }

    pub(super) fn into_items(self) -> impl Iterator<Item = Self> {
        if let Self::List(_, items) = self { items } else { Vec::new() }.into_iter()
    }

    pub(super) fn into_parameters(self) -> Parameters {
        if let Self::Parameters(all) = self { all } else { Parameters::new() }
    }

    fn write(&self, out: &mut impl TOutputProtocol) -> thrift::Result<()> {
        match self {
            Self::None => Ok(()),
            Self::Bool(value) => out.write_bool(*value),
            Self::Short(value) => out.write_i16(*value),
            Self::Int(value) => out.write_i32(*value),
            Self::Text(value) => out.write_string(value),
            Self::List(kind, items) => {
                out.write_list_begin(&TListIdentifier::new(*kind, items.len() as i32))?;
                items.iter().try_for_each(|item| item.write(out))
            }
            Self::Parameters(all) => {
                out.write_map_begin(&TMapIdentifier::new(
                    TType::String,
                    TType::String,
                    all.len() as i32,
                ))?;
                all.iter()
                    .flat_map(|(name, value)| [name, value])
                    .try_for_each(|text| out.write_string(text))
            }
            Self::Struct(fields) => {
                for (&id, value) in fields {
                    let field_type = match value {
                        Self::None => continue,
                        Self::Bool(_) => TType::Bool,
                        Self::Short(_) => TType::I16,
                        Self::Int(_) => TType::I32,
                        Self::Text(_) => TType::String,
                        Self::List(..) => TType::List,
                        Self::Parameters(_) => TType::Map,
                        Self::Struct(_) => TType::Struct,
                    };
                    out.write_field_begin(&TFieldIdentifier {
                        name: None,
                        field_type,
                        id: Some(id),
                    })?;
                    value.write(out)?;
                }
                out.write_field_stop()
            }
        }
    }

    fn read(kind: TType, input: &mut impl TInputProtocol, depth: usize) -> thrift::Result<Self> {
        Ok(match kind {
            _ if depth > MOST_DEPTH => return Err("the answer is nested too deep".into()),
            TType::I32 => Self::Int(input.read_i32()?),
            TType::String => Self::Text(String::from_utf8_lossy(&input.read_bytes()?).into()),
            TType::List => {
                let TListIdentifier { element_type, size } = input.read_list_begin()?;
                let items = (0..size).map(|_| Self::read(element_type, input, depth + 1));
                Self::List(element_type, items.collect::<Result<_, _>>()?)
            }
            TType::Map => {
                let TMapIdentifier { key_type, value_type, size } = input.read_map_begin()?;
                let mut text = |kind: Option<TType>| {
                    Self::read(kind.unwrap_or(TType::Stop), input, depth + 1).map(Self::into_text)
                };
                Self::Parameters(
                    (0..size)
                        .map(|_| Ok((text(key_type)?, text(value_type)?)))
                        .collect::<thrift::Result<_>>()?,
                )
            }
            TType::Struct => {
                let mut fields = BTreeMap::new();
                while let TFieldIdentifier { field_type, id: Some(id), .. } =
                    input.read_field_begin()?
                    && field_type != TType::Stop
                {
                    fields.insert(id, Self::read(field_type, input, depth + 1)?);
                }
                Self::Struct(fields)
            }
            other => input.skip(other).map(|()| Self::None)?,
        })
    }
}

pub(super) enum Answer {
    Returned(Value),
    /// The exception's number among those that the method declares, and its message.
    Thrown(i16, String),
    UnknownMethod,
}

pub(super) struct Connection(BufReader<TcpStream>);

impl Connection {
    pub(super) fn open(address: &str) -> std::io::Result<Self> {
        let mut stream = Err(std::io::Error::other("the name has no address"));
        for address in address.to_socket_addrs()? {
            stream = stream.or_else(|_| TcpStream::connect_timeout(&address, CONNECTING));
        }
        let stream = stream?;
        stream.set_read_timeout(Some(ANSWERING))?;
        stream.set_write_timeout(Some(ANSWERING))?;
        Ok(Self(BufReader::new(stream)))
    }

    /// It blocks.
    pub(super) fn call(&mut self, method: &str, arguments: &Value) -> thrift::Result<Answer> {
        const UNKNOWN_METHOD: i32 = 1;
        let mut request = Vec::new();
        let mut out = TBinaryOutputProtocol::new(&mut request, true);
        out.write_message_begin(&TMessageIdentifier::new(method, TMessageType::Call, 0))?;
        arguments.write(&mut out)?;
        self.0.get_mut().write_all(&request)?;
        let mut input = TBinaryInputProtocol::new(&mut self.0, true);
        let kind = input.read_message_begin()?.message_type;
        let mut body = Value::read(TType::Struct, &mut input, 0)?;
        Ok(match (kind, &body) {
            (TMessageType::Exception, _) => match body.take(2) {
                Value::Int(UNKNOWN_METHOD) => Answer::UnknownMethod,
                _ => Answer::Thrown(0, body.take(1).into_text()),
            },
            (_, Value::Struct(fields)) if let Some(&id @ 1..) = fields.keys().next() => {
                Answer::Thrown(id, body.take(id).take(1).into_text())
            }
            _ => Answer::Returned(body.take(0)),
        })
    }
}
