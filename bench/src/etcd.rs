//! A real etcd of three members on loopback, which flushes to disk as it does in service.

use std::net::TcpListener;
use std::path::Path;
use std::process::Stdio;

use tempfile::TempDir;

use crate::cores;
use crate::daemon::{Process, on_cores};

pub(crate) struct Etcd {
    _members: Vec<Process>,
    endpoints: Vec<String>,
    _folder: TempDir,
}

impl Etcd {
    /// The members take what time the two cores have left.
    pub(crate) fn start() -> Self {
        let folder = tempfile::tempdir().expect("there is a temporary folder");
        let free = [(); 6].map(|()| TcpListener::bind("127.0.0.1:0").expect("loopback is up"));
        let urls = free.map(|port| format!("http://{}", port.local_addr().expect("it is bound")));
        let (endpoints, peers) = urls.split_at(3);
        let all = peers
            .iter()
            .enumerate()
            .map(|(name, peer)| format!("m{name}={peer}"))
            .collect::<Vec<_>>()
            .join(",");
        let member = |(name, (client, peer)): (usize, (&String, &String))| {
            let options = format!(
                "--name m{name} --initial-cluster {all} --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} \
                 --listen-client-urls {client} --advertise-client-urls {client}"
            );
            let mut command = on_cores(&[cores::other(), cores::measured()], Path::new("etcd"));
            command.args(options.split(' ')).current_dir(&folder).stderr(Stdio::null());
            Process(command.spawn().expect("etcd starts"))
        };
        let members = endpoints.iter().zip(peers).enumerate().map(member).collect();
        Self { _members: members, endpoints: endpoints.into(), _folder: folder }
    }

    /// A node's `[cluster]` table.
    pub(crate) fn table(&self, node: usize) -> String {
        format!(
            "[cluster]\netcd = {:?}\ngroup = 'a'\nnode = 'n{node}'\nkey = '{}'\n",
            self.endpoints,
            "k".repeat(32)
        )
    }
}
