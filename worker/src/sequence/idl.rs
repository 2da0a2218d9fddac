//! A struct from a `.thrift` file, with every name in it resolved.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use lakelift_crds::did_you_mean;
use lakelift_crds::report::Reason;
use lakelift_crds::spec::Protocol;
use lakelift_crds::task;
use pilota_thrift_parser::{Attribute, File, FileParser, FileSource, Item, StructLike, Ty};
use thrift::protocol::TType;

use super::Fault;
use crate::secrets::text_of;
use crate::storage::file_name;
use crate::{Context, Result};

/// The keys under which a header of ours has all that it takes to read its records.
const FILE: &str = "thrift.file";
const STRUCT: &str = "thrift.struct";
const PROTOCOL: &str = "thrift.protocol";
const SOURCE: &str = "thrift.source.";
/// Of all the files together, as for a ConfigMap.
pub(super) const MOST_BYTES: usize = 1 << 20;
const MOST_DEPTH: usize = 64;

#[derive(Clone, Debug)]
pub(super) enum Type {
    Bool,
    Integer(TType),
    Double,
    String,
    Binary,
    Uuid,
    Enum(Arc<Enum>),
    List(Box<Self>),
    Set(Box<Self>),
    Map(Box<Self>, Box<Self>),
    /// Its place among the structs, so that one can hold itself.
    Struct(usize),
}

#[derive(Debug)]
pub(super) struct Enum {
    pub(super) name: String,
    pub(super) values: Vec<(String, i32)>,
}

#[derive(Debug, Default)]
pub(super) struct Struct {
    pub(super) name: String,
    pub(super) is_union: bool,
    pub(super) members: Vec<Member>,
}

#[derive(Debug)]
pub(super) struct Member {
    pub(super) id: i16,
    pub(super) name: String,
    pub(super) is_required: bool,
    pub(super) kind: Type,
}

#[derive(Debug)]
pub(crate) struct Idl {
    /// The first is the one that each record is.
    pub(super) structs: Vec<Struct>,
    pub(crate) protocol: Protocol,
    /// The class that Thrift generates for that struct.
    pub(crate) java_class: String,
    /// All that it was made from, as a file's header keeps it.
    pub(crate) metadata: BTreeMap<String, String>,
}

impl Type {
    pub(super) fn on_wire(&self) -> TType {
        match self {
            Self::Bool => TType::Bool,
            Self::Integer(width) => *width,
            Self::Double => TType::Double,
            Self::String | Self::Binary => TType::String,
            Self::Uuid => TType::Uuid,
            Self::Enum(_) => TType::I32,
            Self::List(_) => TType::List,
            Self::Set(_) => TType::Set,
            Self::Map(..) => TType::Map,
            Self::Struct(_) => TType::Struct,
        }
    }
}

impl Idl {
    pub(crate) fn load(spec: &task::Thrift, context: &Context) -> Result<Self> {
        let config_map =
            spec.config_map.as_ref().map(|name| context.config_map(name)).transpose()?;
        let fetch = |path: &str| match config_map {
            Some(own) => own.get(file_name(path)).map(String::from).ok_or_else(|| {
                format!(
                    "the ConfigMap has no such key; {}",
                    did_you_mean(file_name(path), own.keys())
                )
            }),
            None => match std::fs::read(context.folder.join(path)) {
                Ok(bytes) => Ok(text_of(&bytes)),
                Err(error) => Err(format!("it cannot be read: {error}")),
            },
        };
        Self::resolve(&spec.file, &spec.name, spec.protocol, &fetch)
            .map_err(|fault| Reason::InvalidSpec.because(format!("thrift: {fault}")))
    }

    /// None unless we wrote the header.
    pub(super) fn of_header(metadata: &BTreeMap<String, String>) -> Option<Result<Self, Fault>> {
        let fetch = |path: &str| {
            let text = metadata.get(&format!("{SOURCE}{}", file_name(path)));
            text.cloned().ok_or_else(|| "the header does not have it".to_owned())
        };
        let is_compact = metadata.get(PROTOCOL)? == "compact";
        let protocol = if is_compact { Protocol::Compact } else { Protocol::Binary };
        Some(Self::resolve(metadata.get(FILE)?, metadata.get(STRUCT)?, protocol, &fetch))
    }

    pub(super) fn resolve(
        path: &str,
        name: &str,
        protocol: Protocol,
        fetch: &dyn Fn(&str) -> Result<String, Fault>,
    ) -> Result<Self, Fault> {
        let (files, known, structs, metadata) = Default::default();
        let mut resolver = Resolver { fetch, files, known, structs, metadata };
        let Type::Struct(0) = resolver.named(path, name, 0)? else {
            return Err(format!("{path}: `{name}` is no struct"));
        };
        let namespace = |item: &Item| match item {
            Item::Namespace(own) if ["java", "*"].contains(&&*own.scope.0) => {
                Some(own.name.segments.iter().map(|own| format!("{}.", own.as_str())).collect())
            }
            _ => None,
        };
        let package: Option<String> = resolver.file(path)?.items.iter().find_map(namespace);
        let Resolver { structs, mut metadata, .. } = resolver;
        let spelt = format!("{protocol:?}").to_lowercase();
        let own = [(FILE, file_name(path)), (STRUCT, name), (PROTOCOL, &spelt)];
        metadata.extend(own.map(|(key, value)| (key.into(), value.into())));
        Ok(Self { structs, protocol, java_class: package.unwrap_or_default() + name, metadata })
    }

    /// As a `.thrift` file spells it.
    pub(super) fn shown(&self, kind: &Type) -> String {
        match kind {
            Type::Integer(TType::I08) => "i8".into(),
            Type::Integer(width) => format!("{width:?}").to_lowercase(),
            Type::Enum(own) => format!("enum {}", own.name),
            Type::List(item) => format!("list<{}>", self.shown(item)),
            Type::Set(item) => format!("set<{}>", self.shown(item)),
            Type::Map(key, value) => format!("map<{}, {}>", self.shown(key), self.shown(value)),
            Type::Struct(place) => format!("struct {}", self.structs[*place].name),
            plain => format!("{plain:?}").to_lowercase(),
        }
    }
}

/// Reads only the files that the struct needs.
struct Resolver<'a> {
    fetch: &'a dyn Fn(&str) -> Result<String, Fault>,
    /// By path.
    files: HashMap<String, Arc<File>>,
    /// By the name of their file, as Thrift knows them, and their own.
    known: HashMap<(String, String), Type>,
    structs: Vec<Struct>,
    metadata: BTreeMap<String, String>,
}

impl Resolver<'_> {
    fn file(&mut self, path: &str) -> Result<Arc<File>, Fault> {
        if let Some(file) = self.files.get(path) {
            return Ok(file.clone());
        }
        let text = (self.fetch)(path).map_err(|fault| format!("{path}: {fault}"))?;
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let key = format!("{SOURCE}{}", file_name(path));
        if self.metadata.remove(&key).is_some_and(|other| other != text) {
            return Err(format!(
                "{path}: another file that is included has the same name. Rename one"
            ));
        }
        if self.metadata.values().map(String::len).sum::<usize>() + text.len() > MOST_BYTES {
            return Err(format!(
                "{path}: with it the files have over 1 MiB. Keep only what is used"
            ));
        }
        let file = FileParser::new(FileSource::new(&text)).parse().map_err(|error| {
            // The rest of the parser's words list every character that could have come next.
            let summary = format!("{error:?}");
            let place = || summary.split_once(" at line ")?.1.split_once(" - ").map(|own| own.0);
            let line = || {
                text.lines().nth(place()?.split(':').next()?.parse::<usize>().ok()?.checked_sub(1)?)
            };
            let near = line().map_or("the end".into(), |line| format!("`{:.80}`", line.trim()));
            format!(
                "{path}:{}: this is not valid Thrift. Mend it at or just before {near}",
                place().unwrap_or("1")
            )
        })?;
        self.metadata.insert(key, text);
        Ok(self.files.entry(path.into()).or_insert(file.into()).clone())
    }

    fn named(&mut self, path: &str, name: &str, depth: usize) -> Result<Type, Fault> {
        let (file, id) = (self.file(path)?, (file_name(path).to_owned(), name.to_owned()));
        if let Some(known) = self.known.get(&id) {
            return Ok(known.clone());
        }
        if depth > MOST_DEPTH {
            return Err(format!("{path}: `{name}` is defined by itself, or nested too deep"));
        }
        if let Some((scope, inner)) = name.rsplit_once('.') {
            let included = file.items.iter().find_map(|item| match item {
                Item::Include(own) if Path::new(&*own.path).file_stem()? == scope => {
                    Some(&*own.path)
                }
                _ => None,
            });
            let included =
                included.ok_or(format!("{path}: `{name}` needs an include of {scope}.thrift"))?;
            let included = Path::new(path).with_file_name(included);
            return self.named(&included.to_string_lossy(), inner, depth + 1);
        }
        let kind = match file.items.iter().find(|item| name_of(item) == Some(name)) {
            Some(Item::Typedef(own)) => self.kind(path, &own.r#type, depth + 1)?,
            Some(Item::Enum(own)) => {
                let (mut values, mut next) = (Vec::new(), 0);
                for value in &own.values {
                    let number = i32::try_from(value.value.map_or(next, |given| given.0));
                    let number = number
                        .map_err(|_| format!("{path}: enum {name} has a value beyond i32"))?;
                    values.push((value.name.to_string(), number));
                    next = i64::from(number) + 1;
                }
                Type::Enum(Arc::new(Enum { name: name.into(), values }))
            }
            Some(Item::Struct(own)) => return self.record(path, own, false, depth),
            Some(Item::Exception(own)) => return self.record(path, own, false, depth),
            Some(Item::Union(own)) => return self.record(path, own, true, depth),
            _ => {
                let hint = did_you_mean(name, file.items.iter().filter_map(name_of));
                return Err(format!("{path}: there is no type `{name}`; {hint}"));
            }
        };
        Ok(self.known.entry(id).or_insert(kind).clone())
    }

    fn record(
        &mut self,
        path: &str,
        own: &StructLike,
        is_union: bool,
        depth: usize,
    ) -> Result<Type, Fault> {
        let (place, name) = (self.structs.len(), own.name.to_string());
        self.known.insert((file_name(path).into(), name.clone()), Type::Struct(place));
        self.structs.push(Struct::default());
        let mut members = Vec::<Member>::new();
        for field in &own.fields {
            if members.iter().any(|own| i32::from(own.id) == field.id || own.name == *field.name) {
                let field = field.name.as_str();
                return Err(format!(
                    "{path}: {name}.{field} has the number or name of an earlier field"
                ));
            }
            members.push(Member {
                id: field.id as i16,
                name: field.name.to_string(),
                is_required: field.attribute == Attribute::Required && !is_union,
                kind: self.kind(path, &field.ty, depth + 1)?,
            });
        }
        self.structs[place] = Struct { name, is_union, members };
        Ok(Type::Struct(place))
    }

    fn kind(&mut self, path: &str, kind: &Ty, depth: usize) -> Result<Type, Fault> {
        if depth > 2 * MOST_DEPTH {
            return Err(format!("{path}: a type is nested too deep"));
        }
        let mut inner = |kind: &Ty| self.kind(path, kind, depth + 1).map(Box::new);
        Ok(match kind {
            Ty::Bool => Type::Bool,
            Ty::Byte | Ty::I8 => Type::Integer(TType::I08),
            Ty::I16 => Type::Integer(TType::I16),
            Ty::I32 => Type::Integer(TType::I32),
            Ty::I64 => Type::Integer(TType::I64),
            Ty::Double => Type::Double,
            Ty::String => Type::String,
            Ty::Binary => Type::Binary,
            Ty::Uuid => Type::Uuid,
            Ty::Void => return Err(format!("{path}: no field can be `void`")),
            Ty::List { value, .. } => Type::List(inner(value)?),
            Ty::Set { value, .. } => Type::Set(inner(value)?),
            Ty::Map { key, value, .. } => Type::Map(inner(key)?, inner(value)?),
            Ty::Path(own) => {
                let names: Vec<_> = own.segments.iter().map(|name| name.as_str()).collect();
                self.named(path, &names.join("."), depth)?
            }
        })
    }
}

fn name_of(item: &Item) -> Option<&str> {
    match item {
        Item::Typedef(own) => Some(&own.alias),
        Item::Enum(own) => Some(&own.name),
        Item::Struct(own) => Some(&own.name),
        Item::Union(own) => Some(&own.name),
        Item::Exception(own) => Some(&own.name),
        _ => None,
    }
}
