//! HDFS's errors, as those of a store.

use std::time::Duration;

use hdfs_native::HdfsError;
use lakelift_crds::report::Reason;
use object_store::Error;

use crate::storage::StoreResult;

/// The client would wait for ever on a NameNode that has gone silent.
const PATIENCE: Duration = Duration::from_secs(180);

/// Makes one request.
pub(super) async fn asked<T>(
    request: impl Future<Output = Result<T, HdfsError>>,
) -> StoreResult<T> {
    let silent = |_| Err(HdfsError::IOError(std::io::ErrorKind::TimedOut.into()));
    tokio::time::timeout(PATIENCE, request).await.unwrap_or_else(silent).map_err(|error| {
        let is = |names: &[&str]| names.iter().any(|name| class(&error).ends_with(name));
        let path = String::new();
        if matches!(error, HdfsError::FileNotFound(_)) || is(&["FileNotFoundException"]) {
            Error::NotFound { path, source: error.into() }
        } else if matches!(error, HdfsError::AlreadyExists(_)) {
            Error::AlreadyExists { path, source: error.into() }
        } else {
            Error::Generic { store: "HDFS", source: error.into() }
        }
    })
}

/// That of a server's exception.
fn class(error: &HdfsError) -> &str {
    match error {
        HdfsError::RPCError(class, _) | HdfsError::FatalRPCError(class, _) => class,
        _ => "",
    }
}

/// The reason, the cause and the mend.
pub(in crate::storage) fn explain(error: &HdfsError) -> (Reason, String, &'static str) {
    let cause = match error {
        HdfsError::RPCError(_, text) | HdfsError::FatalRPCError(_, text) => text.clone(),
        HdfsError::IOError(io) => io.to_string(),
        HdfsError::GSSAPIError(major, _, text) => format!("Kerberos failed: {text} ({major:?})"),
        other => other.to_string(),
    };
    // The rest is the server's stack.
    let cause = cause.lines().next().unwrap_or_default().trim_end_matches(['.', ' ']).to_owned();
    let (reason, mend) = match (error, class(error).rsplit('.').next().unwrap_or_default()) {
        _ if cause.contains("Cannot contact any KDC") => {
            (Reason::StorageUnavailable, "Check that the KDC is up, and krb5.conf")
        }
        (HdfsError::GSSAPIError(..) | HdfsError::SASLError(_) | HdfsError::NoSASLMechanism, _)
        | (_, "SaslException" | "GSSException") => (
            Reason::StorageRefused,
            "Check `principal` and `keytab` in storage.secretRef, and krb5.conf",
        ),
        _ if cause.contains("SIMPLE authentication is not enabled") => (
            Reason::StorageRefused,
            "Give storage.secretRef a Secret with `principal` and `keytab`",
        ),
        _ if cause.contains("libgssapi") => (Reason::StorageRefused, "Install libgssapi-krb5-2"),
        (
            _,
            "AccessControlException" | "AuthorizationException" | "ParentNotDirectoryException",
        ) => (
            Reason::StorageRefused,
            "Make the url a folder that the user in storage.secretRef may use",
        ),
        (_, class) if class.ends_with("QuotaExceededException") => {
            (Reason::StorageFull, "Raise the quota and run again; finished files are kept")
        }
        (HdfsError::UnsupportedFeature(_), _) => {
            (Reason::StorageRefused, "Choose a folder outside any encryption zone")
        }
        _ => (
            Reason::StorageUnavailable,
            "Check that the NameNode and DataNodes can be reached. A nameservice needs its \
             hdfs-site.xml, in storage.configMapRef",
        ),
    };
    (reason, cause, mend)
}
