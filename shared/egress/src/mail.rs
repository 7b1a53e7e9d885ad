//! Hands an e-mail to the operator's SMTP server. That server is a setting, so the address guard does not apply.

use std::str::FromStr;
use std::time::UNIX_EPOCH;

use hookladder_model::notice::Mail;
use hookladder_shared::{Event, text};
pub use lettre::message::Mailbox;
use lettre::message::header::{ContentType, HeaderName, HeaderValue};
use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::{Certificate, Tls, TlsParameters};
use lettre::transport::smtp::{Error, SMTP_PORT, SUBMISSION_PORT, SUBMISSIONS_PORT};
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use percent_encoding::percent_decode_str;
use url::{Host, Url};

use crate::{Failure, Reply};

#[derive(Clone, Copy)]
enum Encryption {
    FromTheStart,
    StartTls,
    StartTlsIfOffered,
    None,
}

/// The setting `smtp_url`.
#[derive(Clone)]
pub struct MailServer {
    host: String,
    port: u16,
    encryption: Encryption,
    credentials: Option<Credentials>,
}

#[derive(Debug, thiserror::Error)]
#[error("expected smtps://USER:PASSWORD@HOST, or smtp://HOST with an optional ?tls=required or ?tls=none")]
pub struct InvalidMailServer;

impl FromStr for MailServer {
    type Err = InvalidMailServer;

    fn from_str(text: &str) -> Result<Self, InvalidMailServer> {
        let url = Url::parse(text).map_err(|_| InvalidMailServer)?;
        let decode = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let credentials =
            url.password().map(|password| Credentials::new(decode(url.username()), decode(password)));
        let (encryption, usual_port) = match (url.scheme(), url.query()) {
            ("smtps", None) => (Encryption::FromTheStart, SUBMISSIONS_PORT),
            ("smtp", Some("tls=required")) => (Encryption::StartTls, SUBMISSION_PORT),
            // A password is not sent in the clear unless the URL asks for that.
            ("smtp", None) if credentials.is_some() => (Encryption::StartTls, SUBMISSION_PORT),
            ("smtp", None) => (Encryption::StartTlsIfOffered, SMTP_PORT),
            ("smtp", Some("tls=none")) => (Encryption::None, SMTP_PORT),
            _ => return Err(InvalidMailServer),
        };
        let host = match url.host().ok_or(InvalidMailServer)? {
            Host::Ipv6(address) => address.to_string(),
            host => host.to_string(),
        };
        Ok(Self { host, port: url.port().unwrap_or(usual_port), encryption, credentials })
    }
}

pub struct MailOptions {
    pub server: MailServer,
    pub from: Mailbox,
    /// Root certificates to trust besides the system's, as PEM text.
    pub extra_roots: Option<String>,
}

pub(crate) struct Mailer {
    transport: AsyncSmtpTransport<Tokio1Executor>,
    from: Mailbox,
}

impl Mailer {
    pub fn new(MailOptions { server, from, extra_roots }: MailOptions) -> Result<Self, Error> {
        let mut tls = TlsParameters::builder(server.host.clone());
        if let Some(roots) = extra_roots {
            tls = tls.add_root_certificate(Certificate::from_pem(roots.as_bytes())?);
        }
        let tls = tls.build()?;
        let tls = match server.encryption {
            Encryption::FromTheStart => Tls::Wrapper(tls),
            Encryption::StartTls => Tls::Required(tls),
            Encryption::StartTlsIfOffered => Tls::Opportunistic(tls),
            Encryption::None => Tls::None,
        };
        let mut builder =
            AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(server.host).port(server.port).tls(tls);
        if let Some(credentials) = server.credentials {
            builder = builder.credentials(credentials);
        }
        Ok(Self { transport: builder.build(), from })
    }

    /// Every attempt has the same id and date, so a mailbox shows a repeat once, and a late one in its place.
    fn message(&self, event: &Event) -> Result<Message, Box<dyn std::error::Error>> {
        let Mail { to, subject, text } = serde_json::from_str(event.data())?;
        // This keeps out-of-office replies away.
        let automatic =
            HeaderValue::new(HeaderName::new_from_ascii_str("Auto-Submitted"), "auto-generated".into());
        Ok(Message::builder()
            .from(self.from.clone())
            .to(Mailbox::new(None, to.parse()?))
            .subject(subject)
            .message_id(Some(format!("<{}@{}>", event.key(), self.from.email.domain())))
            .date(UNIX_EPOCH + event.occurred_at().as_duration().unsigned_abs())
            .raw_header(automatic)
            .header(ContentType::TEXT_PLAIN)
            .body(text)?)
    }

    pub async fn send(&self, event: &Event) -> Result<Reply, Failure> {
        let message = self
            .message(event)
            .map_err(|error| Failure::Network(format!("the event is no e-mail: {error}")))?;
        match self.transport.send(message).await {
            Ok(answer) => Ok(Reply { status: answer.code().into(), ..Reply::default() }),
            Err(error) => Err(Failure::Network(format!(
                "the mail server did not take it: {}",
                text::readable(error.to_string().as_bytes(), 400)
            ))),
        }
    }
}
