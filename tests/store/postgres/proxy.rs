//! A proxy on loopback that cuts a connection at the commit of a write or at any request, or spoils a `BEGIN`.

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::support::*;

const COMMIT: &[u8] = b"Q\0\0\0\x0bCOMMIT\0";
/// A statement that is a transaction of its own is run by the first of these messages, and committed by
/// the second.
const EXECUTE: &[u8] = b"E\0\0\0\x09\0\0\0\0\0";
const SYNC: &[u8] = b"S\0\0\0\x04";
const IDLE: &[u8] = b"Z\0\0\0\x05I";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cut {
    Before,
    /// The same, but the server is not told, and so keeps any lock that it has taken.
    BeforeUnnoticed,
    After,
    /// The same, but the client is not told, and waits.
    AfterUnnoticed,
}

#[derive(Default)]
pub struct Plan {
    pub next: Option<Cut>,
    /// Whether there is no way through after the cut.
    pub stays_down: bool,
    pub is_down: bool,
    /// It cuts a connection in place of passing on the request after so many.
    pub requests_left: Option<usize>,
    /// The `BEGIN` before the next batch becomes a syntax error.
    pub spoils_begin: bool,
}

impl Plan {
    fn lets_through(&mut self, request: &mut [u8]) -> bool {
        if let Some(at) = find(request, b"transactors_append(").and(find(request, b"BEGIN"))
            && std::mem::take(&mut self.spoils_begin)
        {
            request[at] = b'X';
        }
        let is_last = self.requests_left == Some(0);
        self.requests_left = self.requests_left.and_then(|left| left.checked_sub(1));
        !is_last
    }
}

pub struct Proxy {
    pub url: String,
    pub plan: Arc<Mutex<Plan>>,
}

impl Proxy {
    pub async fn start(place: &Place) -> Self {
        let (listener, server) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), Server::shared().unwrap());
        let port = listener.local_addr().unwrap().port();
        let url = place.url.replace(&format!(":{}/", server.port), &format!(":{port}/"));
        let proxy = Self { url, plan: Arc::default() };
        let plan = proxy.plan.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                if !plan.lock().is_down {
                    let server = TcpStream::connect(("127.0.0.1", server.port)).await.unwrap();
                    tokio::spawn(relay(client, server, plan.clone()));
                }
            }
        });
        proxy
    }
}

fn find(bytes: &[u8], message: &[u8]) -> Option<usize> {
    bytes.windows(message.len()).position(|window| window == message)
}

async fn relay(
    mut client: TcpStream,
    mut server: TcpStream,
    plan: Arc<Mutex<Plan>>,
) -> std::io::Result<()> {
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let (mut up, mut down) = (Vec::with_capacity(1 << 16), Vec::with_capacity(1 << 16));
    let mut has_written = false;
    let (cut, at) = loop {
        let read = tokio::select! {
            read = client.read_buf(&mut up) => read?,
            read = server.read_buf(&mut down) => read?,
        };
        if read == 0 || plan.lock().is_down {
            return Ok(());
        }
        if !up.is_empty() && !plan.lock().lets_through(&mut up) {
            return Ok(());
        }
        has_written |= find(&up, b"transactors_put_").is_some();
        let is_own_transaction = find(&up, b"transactors_append(").is_some() && up.ends_with(SYNC);
        let commit = find(&up, COMMIT).or(is_own_transaction.then(|| up.len() - SYNC.len()));
        let commit = commit.filter(|_| std::mem::take(&mut has_written));
        match commit.and_then(|at| Some((plan.lock().next.take()?, at))) {
            // No timeout of the server's runs between those two messages.
            Some((cut @ Cut::BeforeUnnoticed, at)) if is_own_transaction => {
                break (cut, at - EXECUTE.len());
            }
            Some(cut) => break cut,
            None => {}
        }
        server.write_all(&up).await?;
        client.write_all(&down).await?;
        up.clear();
        down.clear();
    };
    if matches!(cut, Cut::Before | Cut::BeforeUnnoticed) {
        server.write_all(&up[..at]).await?;
    } else {
        server.write_all(&up).await?;
        while find(&down, IDLE).is_none() && server.read_buf(&mut down).await? > 0 {}
    }
    let stays_down = plan.lock().stays_down;
    plan.lock().is_down = stays_down;
    let _left_open = match cut {
        Cut::BeforeUnnoticed => (drop(client), server).1,
        Cut::AfterUnnoticed => (drop(server), client).1,
        Cut::Before | Cut::After => return Ok(()),
    };
    std::future::pending().await
}
