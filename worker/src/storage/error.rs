//! Turns a store's error into one clear message.

use std::error::Error as _;
use std::io::ErrorKind;

use lakelift_crds::report::{Failure, Reason};
use object_store::Error;

/// Whether the error says no more than that a file or an upload is not there.
pub(super) fn is_absent(error: &Error) -> bool {
    match element(&error.to_string(), "Code") {
        Some(code) => {
            ["NoSuchKey", "BlobNotFound", "NoSuchUpload", "InvalidPart", "InvalidBlockList"]
                .contains(&code)
        }
        None => {
            matches!(error, Error::NotFound { .. })
                || io_error(error).is_some_and(|io| {
                    matches!(io.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
                })
        }
    }
}

pub(crate) fn explain(action: &str, url: &str, error: &Error) -> Failure {
    if let Some(hdfs) = cause_of(error) {
        let (reason, cause, mend) = super::hdfs::explain(hdfs);
        return reason.because(format!("cannot {action} {url}: {cause}. {mend}"));
    }
    let text = error.to_string();
    // Only the code and the message: the rest of an error document can echo credentials.
    let code = element(&text, "Code");
    let cause = match (code, io_error(error)) {
        (Some(code), _) => {
            format!("{code}: {}", element(&text, "Message").unwrap_or("").trim_end_matches('.'))
        }
        (None, Some(io)) if text.contains("Error performing") => {
            format!("{io}{}", endpoint(&text).map(|at| format!(" at {at}")).unwrap_or_default())
        }
        (None, Some(io)) => io.to_string(),
        (None, None) => text.clone(),
    };
    let kind = io_error(error).map(std::io::Error::kind);
    let says = |words: &[&str]| words.iter().any(|word| text.contains(word));
    let (reason, mend) =
        if matches!(
            kind,
            Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge)
        ) || says(&["507 Insufficient", "QuotaExceeded", "StorageFull", "No space left"])
        {
            (Reason::StorageFull, "Make room and run again; finished files are kept")
        } else if matches!(code, Some("NoSuchBucket" | "ContainerNotFound")) {
            (Reason::StorageRefused, "Create the bucket, or mend storage.url")
        } else if says(&["PermanentRedirect", "AuthorizationHeaderMalformed", "redirect without"]) {
            (Reason::StorageRefused, "Set storage.options.region to the bucket's region")
        } else if matches!(error, Error::PermissionDenied { .. } | Error::Unauthenticated { .. })
            || says(&[
                "403 Forbidden",
                "401 Unauthorized",
                "AccessDenied",
                "InvalidToken",
                "ExpiredToken",
            ])
            || code.is_some_and(|code| code.ends_with("UserNotFound"))
        {
            (Reason::StorageRefused, "Check the credentials in storage.secretRef, and their rights")
        } else if matches!(
            kind,
            Some(
                ErrorKind::PermissionDenied
                    | ErrorKind::ReadOnlyFilesystem
                    | ErrorKind::NotADirectory
                    | ErrorKind::InvalidFilename
            )
        ) {
            (Reason::StorageRefused, "Make storage.url a folder that this user can write to")
        } else {
            (Reason::StorageUnavailable, "Check that the store is up, and storage.options.endpoint")
        };
    reason.because(format!("cannot {action} {url}: {cause}. {mend}"))
}

fn io_error(error: &Error) -> Option<&std::io::Error> {
    cause_of(error)
}

fn cause_of<T: std::error::Error + 'static>(error: &Error) -> Option<&T> {
    std::iter::successors(error.source(), |&cause| cause.source())
        .find_map(|cause| cause.downcast_ref())
}

fn element<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = text.split_once(&format!("<{name}>"))?;
    Some(rest.split_once('<')?.0)
}

/// The scheme, host and port of the request that a client error names.
fn endpoint(text: &str) -> Option<String> {
    let url =
        text.split(' ').find_map(|word| url::Url::parse(word).ok().filter(|u| u.has_host()))?;
    Some(url.origin().ascii_serialization())
}
