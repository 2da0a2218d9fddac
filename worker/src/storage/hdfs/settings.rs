//! A client of HDFS, from Hadoop's own configuration files, `storage.options` and the Secret.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use hdfs_native::{Client, ClientBuilder, HdfsError, WriteOptions};
use lakelift_crds::report::{Failure, Reason};
use lakelift_crds::task;

use crate::secrets::text_of;
use crate::{Context, Result};

const SITE_FILES: [&str; 2] = ["core-site.xml", "hdfs-site.xml"];
const DEFAULT_PORT: u16 = 8020;
const AUTHENTICATION: &str = "hadoop.security.authentication";

type Properties = BTreeMap<String, String>;

pub(super) struct Connected {
    pub(super) client: Client,
    pub(super) files: WriteOptions,
    pub(super) folder_mode: u32,
    /// Kerberos reads it again whenever a ticket has run out.
    _keytab: Option<File>,
}

/// Sends no request.
pub(super) fn connect(
    name_node: &str,
    storage: &task::Storage,
    context: &Context,
) -> Result<Connected> {
    let mut properties = properties(storage, context)?;
    // With the client's own default, a cluster that is down takes minutes to show.
    properties.entry("dfs.client.failover.sleep.max.millis".into()).or_insert("3000".into());
    let Login { user, principal, keytab } = login(storage, context)?;
    if principal.is_some() {
        properties.entry(AUTHENTICATION.into()).or_insert("kerberos".into());
    }
    let build = |name_node: &str| {
        let mut builder = ClientBuilder::new()
            .with_url(format!("hdfs://{name_node}/"))
            // Or else it would look for files of its own.
            .with_config_dir("/dev/null")
            .with_config(properties.clone());
        if let Some(user) = &user {
            builder = builder.with_user(user);
        }
        if let Some((principal, keytab)) = principal.as_ref().zip(keytab.as_ref()) {
            builder = builder
                .with_kerberos_principal(principal)
                .with_kerberos_keytab(format!("/dev/fd/{}", keytab.as_raw_fd()));
        }
        builder.build()
    };
    let is_service = properties.contains_key(&format!("dfs.ha.namenodes.{name_node}"));
    let client = match name_node.is_empty() || name_node.contains(':') || is_service {
        true => build(name_node),
        false => build(&format!("{name_node}:{DEFAULT_PORT}")),
    };
    let client = client.map_err(|error| match error {
        HdfsError::InvalidArgument(cause) => invalid(format!(
            "{cause}. Name the NameNode in the url, or give Hadoop's files in configMapRef"
        )),
        error => invalid(format!("{error}. Mend the url, or Hadoop's files")),
    })?;
    let umask = number(&properties, "fs.permissions.umask-mode", |text| {
        u32::from_str_radix(text, 8).ok().filter(|&mask| mask <= 0o777)
    })?;
    let umask = umask.unwrap_or(0o022);
    let files = WriteOptions {
        permission: 0o666 & !umask,
        replication: number(&properties, "dfs.replication", |text| text.parse().ok())?,
        block_size: number(&properties, "dfs.blocksize", bytes)?,
        ..WriteOptions::default()
    };
    Ok(Connected { client, files, folder_mode: 0o777 & !umask, _keytab: keytab })
}

/// The ConfigMap's, or else those of the machine's own Hadoop, and then the options.
fn properties(storage: &task::Storage, context: &Context) -> Result<Properties> {
    let variable = |name| std::env::var_os(name).map(PathBuf::from);
    let installed =
        variable("HADOOP_CONF_DIR").or_else(|| Some(variable("HADOOP_HOME")?.join("etc/hadoop")));
    let mut properties = Properties::new();
    for file in SITE_FILES {
        let found = match (&storage.config_map, &installed) {
            (Some(name), _) => (context.config_map(name)?.get(file))
                .map(|text| (format!("ConfigMap `{name}`, {file}"), text.to_owned())),
            (None, Some(folder)) => (std::fs::read(folder.join(file)).ok())
                .map(|bytes| (folder.join(file).display().to_string(), text_of(&bytes))),
            (None, None) => None,
        };
        if let Some((place, text)) = found {
            let own = parse(&text).map_err(|fault| invalid(format!("{place}: {fault}")))?;
            properties.extend(own);
        }
    }
    if let Some(name) = storage.options.keys().find(|name| !name.contains('.')) {
        return Err(invalid(format!(
            "there is no option `{name}`; on HDFS they are Hadoop's properties, as `dfs.replication`"
        )));
    }
    properties.extend(storage.options.clone());
    let expanded = |(name, value): (&String, &String)| {
        let with = |text: String, (name, value): (&String, &String)| {
            if text.contains("${") { text.replace(&format!("${{{name}}}"), value) } else { text }
        };
        (name.clone(), properties.iter().fold(value.clone(), with))
    };
    Ok(properties.iter().map(expanded).collect())
}

fn parse(text: &str) -> Result<Properties, String> {
    let options = roxmltree::ParsingOptions { allow_dtd: true, ..Default::default() };
    let document = roxmltree::Document::parse_with_options(text.trim_start(), options)
        .map_err(|error| format!("it is not valid XML: {error}"))?;
    if !document.root_element().has_tag_name("configuration") {
        return Err("it must be one <configuration> of <property> elements".into());
    }
    let pair = |property: roxmltree::Node| {
        let text = |tag| property.children().find(|own| own.has_tag_name(tag))?.text();
        Some((text("name")?.trim().into(), text("value")?.trim().into()))
    };
    Ok(document.descendants().filter(|own| own.has_tag_name("property")).filter_map(pair).collect())
}

fn number<T>(
    properties: &Properties,
    name: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>> {
    let parsed = |text: &String| {
        parse(text).ok_or_else(|| invalid(format!("{name} is `{text}`; give it as a number")))
    };
    properties.get(name).map(parsed).transpose()
}

/// As Hadoop spells sizes: `134217728` or `128m`.
fn bytes(text: &str) -> Option<u64> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit = text[digits.len()..].to_lowercase();
    let power = ["", "k", "m", "g"].iter().position(|own| *own == unit)?;
    digits.parse::<u64>().ok()?.checked_mul(1 << (10 * power))
}

#[derive(Default)]
struct Login {
    user: Option<String>,
    principal: Option<String>,
    keytab: Option<File>,
}

fn login(storage: &task::Storage, context: &Context) -> Result<Login> {
    let Some(secret) = context.secret(storage.secret.as_deref())? else {
        return Ok(Login::default());
    };
    let name = storage.secret.as_deref().unwrap_or_default();
    let invalid = |fault: &str| Reason::InvalidSecret.because(format!("Secret `{name}` {fault}"));
    let [user, principal] =
        ["username", "principal"].map(|key| Some(secret.get(key)?.expose().trim().to_owned()));
    let keytab = match (&user, &principal, secret.keytab()) {
        (Some(_), None, None) => None,
        // Every keytab starts with the number of its format.
        (_, Some(_), Some(keytab)) if keytab.starts_with(&[5]) => {
            // A file with no name, in memory where that can be had, leaves nothing after a kill.
            let file = tempfile::tempfile_in("/dev/shm").or_else(|_| tempfile::tempfile());
            let file = file.and_then(|mut file| file.write_all(&keytab).map(|()| file));
            Some(file.map_err(|error| {
                invalid(&format!("has a keytab that cannot be stored: {error}"))
            })?)
        }
        (_, Some(_), Some(_)) => {
            return Err(invalid(
                "has no keytab in its key `keytab`; make it with `--from-file=keytab=FILE`",
            ));
        }
        _ => {
            return Err(invalid(
                "holds no login for HDFS; give it the keys `principal` and `keytab`, or `username`",
            ));
        }
    };
    Ok(Login { user, principal, keytab })
}

fn invalid(message: String) -> Failure {
    Reason::InvalidSpec.because(format!("spec.storage: {message}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_values_are_trimmed_as_hadoop_trims_them() {
        let text = "\n<?xml version=\"1.0\"?><configuration><property><name> a.b </name>\
                    <value>\n  x&amp;y\n</value></property><property><name>c</name></property>\
                    </configuration>";
        assert_eq!(parse(text).unwrap(), [("a.b".into(), "x&y".into())].into());
        assert!(parse("<configuration>\n<a></b>").unwrap_err().contains("2:4"));
    }

    #[test]
    fn sizes_take_hadoops_units() {
        assert_eq!(
            ["512", "128M", "1g", "1x"].map(bytes),
            [Some(512), Some(1 << 27), Some(1 << 30), None]
        );
    }
}
