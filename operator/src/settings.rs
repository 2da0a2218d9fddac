//! The operator's command line, which the chart fills in.

use clap::{Args, Parser, Subcommand};

/// Runs Lakelift's Migrations and Jobs in a cluster.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Option<Command>,

    #[command(flatten)]
    pub(crate) settings: Option<Settings>,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Check that an operator is at work in a namespace. `helm test` runs this
    Test { namespace: String },
}

#[derive(Args, Clone, Debug, Default)]
pub(crate) struct Settings {
    /// The image of driver and executor pods
    #[arg(long, env = "LAKELIFT_IMAGE")]
    pub(crate) image: String,

    /// Their image pull policy
    #[arg(long, env = "LAKELIFT_IMAGE_PULL_POLICY")]
    pub(crate) image_pull_policy: Option<String>,

    /// The names of their image pull Secrets, in each Migration's own namespace
    #[arg(long = "image-pull-secret", env = "LAKELIFT_IMAGE_PULL_SECRETS", value_delimiter = ',')]
    pub(crate) image_pull_secrets: Vec<String>,

    /// The operator's own namespace
    #[arg(long, env = "LAKELIFT_NAMESPACE")]
    pub(crate) namespace: String,

    /// The label app.kubernetes.io/instance of the operator's pods, by which a Job's pods admit them
    #[arg(long, env = "LAKELIFT_INSTANCE")]
    pub(crate) instance: String,

    /// The Secret in that namespace from which each Job's certificates are derived. It is made if need be
    #[arg(long, env = "LAKELIFT_KEY_SECRET")]
    pub(crate) key_secret: String,

    /// The Lease in that namespace by which replicas choose their leader. It is made if need be
    #[arg(long, env = "LAKELIFT_LEASE", default_value = "lakelift")]
    pub(crate) lease: String,

    /// How long a leader may be silent before another takes over
    #[arg(long, env = "LAKELIFT_LEASE_SECONDS", default_value_t = 15, value_parser = clap::value_parser!(u16).range(3..))]
    pub(crate) lease_seconds: u16,

    /// Work only in these namespaces. Default: all
    #[arg(long = "watch-namespace", env = "LAKELIFT_WATCH_NAMESPACES", value_delimiter = ',')]
    pub(crate) watch_namespaces: Vec<String>,

    /// The port of /metrics, /healthz and /readyz
    #[arg(long, env = "LAKELIFT_PORT", default_value_t = 8080)]
    pub(crate) port: u16,
}
