//! The driver's way into rustls, which also notes how far a handshake has got.
//!
//! The driver's errors do not say that, and `sslmode=prefer` has to know.

use std::sync::Arc;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use rustls::ClientConfig;
use tokio_postgres::Socket;
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::draining::Draining;

#[derive(Clone, Copy, Default)]
pub(crate) enum Progress {
    /// The server has not agreed to TLS, or has not been asked.
    #[default]
    NotBegun,
    Begun,
    Done,
}

pub(crate) struct Handshake<T = MakeRustlsConnect> {
    inner: T,
    progress: Arc<Mutex<Progress>>,
}

impl Handshake {
    pub(super) fn new(config: ClientConfig) -> Self {
        Self { inner: MakeRustlsConnect::new(config), progress: Arc::default() }
    }

    /// A copy for one connection, and where it notes its progress.
    pub(crate) fn observed(&self) -> (Self, Arc<Mutex<Progress>>) {
        let progress = Arc::<Mutex<Progress>>::default();
        (Self { inner: self.inner.clone(), progress: progress.clone() }, progress)
    }
}

impl MakeTlsConnect<Socket> for Handshake {
    type Stream = <MakeRustlsConnect as MakeTlsConnect<Draining>>::Stream;
    type TlsConnect = Handshake<<MakeRustlsConnect as MakeTlsConnect<Draining>>::TlsConnect>;
    type Error = <MakeRustlsConnect as MakeTlsConnect<Draining>>::Error;

    fn make_tls_connect(&mut self, host: &str) -> Result<Self::TlsConnect, Self::Error> {
        let inner = MakeTlsConnect::<Draining>::make_tls_connect(&mut self.inner, host)?;
        Ok(Handshake { inner, progress: self.progress.clone() })
    }
}

impl<T: TlsConnect<Draining, Future: Send + 'static>> TlsConnect<Socket> for Handshake<T> {
    type Stream = T::Stream;
    type Error = T::Error;
    type Future = BoxFuture<'static, Result<T::Stream, T::Error>>;

    fn connect(self, socket: Socket) -> Self::Future {
        let (handshake, progress) = (self.inner.connect(Draining(socket)), self.progress);
        *progress.lock() = Progress::Begun;
        Box::pin(async move { handshake.await.inspect(|_| *progress.lock() = Progress::Done) })
    }
}
