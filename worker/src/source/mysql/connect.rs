//! Reaches a MySQL server and logs in.

use std::collections::HashMap;
use std::sync::Mutex;

use lakelift_crds::location::{Sensitive, Server, SslMode};
use lakelift_crds::report::{Failure, Reason};
use mysql_common::constants::CapabilityFlags as Flags;
use mysql_common::io::ParseBuf;
use mysql_common::packets::{
    AuthPlugin, AuthSwitchRequest, HandshakePacket, HandshakeResponse, SslRequest,
};
use mysql_common::proto::MySerialize;
use mysql_common::scramble::{scramble_native, scramble_sha256};

use super::wire::{Identity, Wire, malformed};
use crate::Result;
use crate::source::pipe::{Pipe, dial, log_in, login_refused, lost, refused, unreachable};
use crate::source::tls::Tls;
use crate::source::{Endpoint, Pulse};

const LARGEST_PACKET: u32 = 1 << 30;
const UTF8MB4: u8 = 45;
const NONCE: usize = 20;

/// Fixes the text of values and the meaning of our SQL. The DBA's timeouts stand.
const SETTINGS: [&str; 2] = [
    "SET NAMES utf8mb4, time_zone = '+00:00', sql_mode = 'ALLOW_INVALID_DATES', autocommit = 1, \
     sql_select_limit = 18446744073709551615, sql_auto_is_null = 0",
    "SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
];

pub(super) struct Connector {
    server: Server,
    user: String,
    password: Option<Sensitive>,
    tls: Tls,
    /// Sessions whose query is to be killed. Only another session can do that.
    pub(super) stuck: Mutex<Vec<Identity>>,
    /// Held by the one session that may be opened only to kill another.
    pub(super) killing: tokio::sync::Mutex<()>,
}

impl Connector {
    pub(super) fn new(server: &Server, endpoint: &Endpoint) -> Result<Self> {
        let (user, password) = endpoint.login(server)?;
        let tls = Tls::new(server, endpoint)?;
        Ok(Self {
            server: server.clone(),
            user,
            password,
            tls,
            stuck: Mutex::default(),
            killing: Default::default(),
        })
    }

    pub(super) async fn connect(&self, pulse: &Pulse) -> Result<Wire> {
        let login = async {
            let mut wire = self.greet(pulse).await.map_err(|failure| match failure.reason {
                Reason::SourceUnavailable => failure,
                _ if failure.message.contains("(error ") => login_refused(&failure),
                _ => failure,
            })?;
            for sql in SETTINGS {
                wire.query(sql).await?;
            }
            wire.identity = wire.identify("CONNECTION_ID()").await?.unwrap_or_default();
            Ok(wire)
        };
        log_in("mysql", &self.server, login).await
    }

    async fn greet(&self, pulse: &Pulse) -> Result<Wire> {
        let mut wire = Wire::new(Pipe::new(Box::new(dial(&self.server).await?), pulse.clone()));
        let greeting = wire.packet().await?;
        let greeting: HandshakePacket<'_> =
            ParseBuf(&greeting).parse(()).map_err(|_| unreachable("what answered is not MySQL"))?;
        let needed = Flags::CLIENT_PROTOCOL_41
            | Flags::CLIENT_SECURE_CONNECTION
            | Flags::CLIENT_PLUGIN_AUTH
            | Flags::CLIENT_DEPRECATE_EOF;
        if !greeting.capabilities().contains(needed) {
            return Err(refused("the server is too old. Lakelift needs MySQL 5.7 or MariaDB 10.2"));
        }
        let mut wanted = needed
            | Flags::CLIENT_LONG_PASSWORD
            | Flags::CLIENT_TRANSACTIONS
            | Flags::CLIENT_PLUGIN_AUTH_LENENC_CLIENT_DATA;
        wanted |= Flags::CLIENT_CONNECT_WITH_DB | Flags::CLIENT_CONNECT_ATTRS;
        // MySQL refuses a login for want of TLS as it does a wrong password, so `allow` is `prefer`.
        wanted.set(Flags::CLIENT_SSL, self.server.ssl_mode != SslMode::Disable);
        let flags = wanted & greeting.capabilities();
        let encrypted = flags.contains(Flags::CLIENT_SSL);
        if encrypted {
            wire.send(&serialised(&SslRequest::new(flags, LARGEST_PACKET, UTF8MB4))).await?;
            // Whatever came before TLS is dropped with the old buffers.
            wire = Wire::new(Pipe::new(
                Box::new(self.tls.handshake(wire.pipe.socket).await?),
                pulse.clone(),
            ));
            wire.follow(2);
        } else if self.server.ssl_mode >= SslMode::Require {
            return Err(refused("the server has no TLS. Turn it on, or lower sslmode"));
        }
        wire.is_mariadb = greeting.server_version_str().contains("MariaDB");

        let plugin =
            greeting.auth_plugin().filter(|plugin| *plugin == AuthPlugin::CachingSha2Password);
        let password = self.password.as_ref().map_or("", Sensitive::expose).as_bytes();
        let login = Login {
            password,
            encrypted,
            plugin: plugin.unwrap_or(AuthPlugin::MysqlNativePassword).into_owned(),
            nonce: greeting.nonce(),
        };
        let response = HandshakeResponse::new(
            Some(login.proof()?),
            (5, 7, 0),
            Some(self.user.as_bytes()),
            Some(self.server.database.as_bytes()),
            Some(login.plugin.clone()),
            flags,
            Some(HashMap::from([("program_name".into(), "lakelift".into())])),
            LARGEST_PACKET,
        );
        wire.send(&serialised(&response)).await?;
        login.finish(&mut wire).await?;
        Ok(wire)
    }
}

struct Login<'a> {
    password: &'a [u8],
    encrypted: bool,
    plugin: AuthPlugin<'static>,
    nonce: Vec<u8>,
}

impl Login<'_> {
    fn nonce(&self) -> &[u8] {
        &self.nonce[..self.nonce.len().min(NONCE)]
    }

    fn proof(&self) -> Result<Vec<u8>> {
        match &self.plugin {
            AuthPlugin::MysqlNativePassword => {
                Ok(scramble_native(self.nonce(), self.password).map_or(Vec::new(), Vec::from))
            }
            AuthPlugin::CachingSha2Password => {
                Ok(scramble_sha256(self.nonce(), self.password).map_or(Vec::new(), Vec::from))
            }
            AuthPlugin::MysqlClearPassword if self.encrypted => Ok(self.plain()),
            other => Err(refused(&format!(
                "the user logs in with `{}`. Lakelift knows mysql_native_password, \
                 caching_sha2_password and, over TLS, mysql_clear_password",
                String::from_utf8_lossy(other.as_bytes())
            ))),
        }
    }

    fn plain(&self) -> Vec<u8> {
        [self.password, &[0]].concat()
    }

    async fn finish(mut self, wire: &mut Wire) -> Result<()> {
        const WANTS_PUBLIC_KEY: u8 = 2;
        loop {
            let packet = wire.packet().await?;
            let answer = match &packet[..] {
                [0x00, ..] => return Ok(()),
                [0xFE, ..] => {
                    let switch: AuthSwitchRequest<'_> =
                        ParseBuf(&packet).parse(()).map_err(lost)?;
                    (self.plugin, self.nonce) =
                        (switch.auth_plugin().into_owned(), switch.plugin_data().into());
                    self.proof()?
                }
                // caching_sha2_password: the proof was enough, or else the password itself is due.
                [0x01, 0x03] => continue,
                [0x01, 0x04] if self.encrypted => self.plain(),
                [0x01, 0x04] => vec![WANTS_PUBLIC_KEY],
                [0x01, key @ ..] => self.sealed(key)?,
                _ => return Err(malformed()),
            };
            wire.send(&answer).await?;
        }
    }

    fn sealed(&self, public_key: &[u8]) -> Result<Vec<u8>, Failure> {
        let masked: Vec<_> =
            self.plain().iter().zip(self.nonce().iter().cycle()).map(|(a, b)| a ^ b).collect();
        // The library panics at a key that it cannot read, or that is too short for the password.
        std::panic::catch_unwind(|| mysql_common::crypto::encrypt(&masked, public_key))
            .map_err(|_| refused("the server's public key is unusable. Set sslmode=require"))
    }
}

fn serialised(packet: &impl MySerialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    packet.serialize(&mut bytes);
    bytes
}
