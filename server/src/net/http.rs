//! As much HTTP as a scrape needs: one `GET` or `HEAD`, one response, and a close.

use std::io;
use std::time::Duration;

use httparse::{EMPTY_HEADER, Error, Request, Status};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy, sink};
use tokio::net::TcpStream;
use tokio::time::timeout;

const LONGEST_REQUEST: usize = 8 << 10;
const MOST_HEADERS: usize = 64;
/// The whole exchange may take this long, however its bytes trickle.
const TIME_ALLOWED: Duration = Duration::from_secs(5);

pub struct HttpResponse {
    pub status: &'static str,
    pub media_type: &'static str,
    pub body: String,
}

impl HttpResponse {
    pub fn text(status: &'static str, body: impl Into<String>) -> HttpResponse {
        HttpResponse { status, media_type: "text/plain; charset=utf-8", body: body.into() }
    }

    fn encode(&self, with_body: bool) -> String {
        let HttpResponse { status, media_type, body } = self;
        format!(
            "HTTP/1.1 {status}\r\nContent-Type: {media_type}\r\nContent-Length: {}\r\n\
             Allow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
            body.len(),
            if with_body { body } else { "" }
        )
    }
}

/// Answers one request with the page at its path.
pub async fn exchange(stream: TcpStream, page: impl Fn(&str) -> HttpResponse) {
    // A client that is too slow or has gone needs no answer.
    let _ = timeout(TIME_ALLOWED, read_and_respond(stream, page)).await;
}

async fn read_and_respond(
    mut stream: TcpStream,
    page: impl Fn(&str) -> HttpResponse,
) -> io::Result<()> {
    let (mut request, mut len) = (vec![0; LONGEST_REQUEST], 0);
    let response = loop {
        match stream.read(&mut request[len..]).await? {
            0 => return Ok(()),
            read => len += read,
        }
        if let Some(response) = respond(&request[..len], &page) {
            break response;
        }
    };
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await?;
    // Closing with input unread resets the connection, and the client could lose the response.
    copy(&mut stream.take(8 * LONGEST_REQUEST as u64), &mut sink()).await.map(drop)
}

/// Gives `None` until the request's headers have all arrived.
fn respond(bytes: &[u8], page: impl Fn(&str) -> HttpResponse) -> Option<String> {
    let mut headers = [EMPTY_HEADER; MOST_HEADERS];
    let mut request = Request::new(&mut headers);
    let response = match (request.parse(bytes), request.method, request.path) {
        (Ok(Status::Complete(_)), Some("GET" | "HEAD"), Some(target)) => {
            page(target.split_once('?').map_or(target, |(path, _query)| path))
        }
        (Ok(Status::Complete(_)), ..) => HttpResponse::text("405 Method Not Allowed", "use GET\n"),
        (Ok(Status::Partial), ..) if bytes.len() < LONGEST_REQUEST => return None,
        (Ok(Status::Partial) | Err(Error::TooManyHeaders), ..) => HttpResponse::text(
            "431 Request Header Fields Too Large",
            format!("a request is limited to {LONGEST_REQUEST} bytes and {MOST_HEADERS} headers\n"),
        ),
        (Err(_), ..) => HttpResponse::text("400 Bad Request", "this port speaks plain HTTP\n"),
    };
    Some(response.encode(request.method != Some("HEAD")))
}
