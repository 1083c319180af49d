//! `coordinator serve`: the state machine behind a TLS port.

mod connection_limit;
mod driver;
mod file_watch;
mod http;
mod port;
mod services;
mod standalone_page;
mod startup;
mod throttle;
mod tls;
mod transfers;

pub use standalone_page::serve_status_page;

use std::fs::File;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use htree_model::Evaluation;
use htree_proto::wire::enrolment_server::EnrolmentServer;
use htree_proto::wire::study_server::StudyServer;
use htree_proto::{KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, MAX_FRAME, MAX_MESSAGE, WINDOW, masks};
use htree_support::mistake;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tokio_stream::wrappers::ReceiverStream;
use tonic::service::interceptor::InterceptedService;

use crate::folder::Folder;
use crate::rounds::Rounds;
use connection_limit::LimitedListener;
use driver::Driver;
use services::Services;
use transfers::Transfers;

const CALLS_PER_CONNECTION: u32 = 4;
/// How many connections may wait to be served after their handshake.
const WAITING_CONNECTIONS: usize = 16;
/// The largest request to enrol, in bytes. A token and a signing request are far smaller.
const MAX_ENROLMENT: usize = 8 << 10;
/// How long the last instructions get to reach the sites.
const DRAIN: Duration = Duration::from_secs(2);

/// A study that this process has the right to serve.
pub struct Server {
    folder: Folder,
    rounds: Rounds,
    _lock: File,
}

impl Server {
    /// Locks the folder, and picks the study up where it was. If it `stays`, it will serve questions and next studies without end.
    pub fn open(folder: Folder, stays: bool) -> Result<Self> {
        let lock = folder.lock()?;
        Ok(Self { rounds: startup::load_rounds(&folder, stays)?, folder, _lock: lock })
    }

    /// Opens the port, from within the runtime that will serve it.
    pub fn bind(address: SocketAddr) -> Result<TcpListener> {
        port::open(address).map_err(|error| {
            mistake!("cannot listen on {address}: {error}; stop what is using it, or choose another address")
        })
    }

    /// A second handle on an open port, which keeps it open.
    pub fn duplicate(port: &TcpListener) -> Result<TcpListener> {
        Ok(TcpListener::from_std(socket2::SockRef::from(port).try_clone()?.into())?)
    }

    /// Runs the study and its open questions to their end, with a status page at `http`.
    pub async fn serve(self, port: TcpListener, http: Option<TcpListener>) -> Result<Evaluation> {
        let authority = Arc::new(self.folder.authority()?);
        let (connections, incoming) = mpsc::channel(WAITING_CONNECTIONS);
        let (calls, inbox) = mpsc::channel(1);
        let (stop, stopped) = oneshot::channel::<()>();
        tracing::info!("listening on {}", port.local_addr()?);
        let (capacities, transfers) = (connection_limit::capacities(), Transfers::default());
        // Dropping the set ends its tasks, however this function is left.
        let mut tasks = JoinSet::new();
        tasks.spawn(tls::accept(
            LimitedListener::new(port, capacities.sites),
            tls::acceptor(&authority, &self.folder.settings.hosts)?,
            transfers.clone(),
            connections,
        ));

        let (snapshots, latest) = watch::channel(Arc::default());
        if let Some(http) = http {
            tracing::info!("the status page is at http://{}/", http.local_addr()?);
            tasks.spawn(http::serve(
                LimitedListener::new(http, capacities.page),
                latest.clone(),
                self.folder.clone(),
            ));
        }

        let services = Services {
            folder: self.folder.clone(),
            key_verifier: masks::KeyVerifier::new(&authority.certificate)?,
            authority,
            calls,
            latest,
            throttle: Arc::default(),
        };
        let study = StudyServer::new(services.clone()).max_decoding_message_size(MAX_MESSAGE);
        let grpc = tonic::transport::Server::builder()
            .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
            .http2_keepalive_timeout(Some(KEEPALIVE_TIMEOUT))
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(WINDOW)
            .max_frame_size(MAX_FRAME)
            .max_concurrent_streams(CALLS_PER_CONNECTION)
            .add_service(EnrolmentServer::new(services).max_decoding_message_size(MAX_ENROLMENT))
            .add_service(InterceptedService::new(study, services::authenticate));
        tasks.spawn(async {
            _ = grpc
                .serve_with_incoming_shutdown(ReceiverStream::new(incoming), async { _ = stopped.await })
                .await
        });

        let mut driver = Driver::new(self.folder, self.rounds, transfers, snapshots)?;
        let outcome = driver.run(inbox).await;
        let evaluation = driver.rounds.record().evaluation();
        drop((driver, stop));
        let _ = tokio::time::timeout(DRAIN, tasks.join_next()).await;
        outcome.map(|()| evaluation)
    }
}
