"""A certificate authority, and one certificate for every name that the tests use."""

import datetime
import ipaddress
import ssl
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

# Every gate maps these to loopback, so that no test looks a name up or leaves the machine.
NAMES = [
    *(f"{name}.test" for name in ("a", "b", "c", "site", "other", "model", "sub.site", "db")),
    "api.openai.com",
    "api.anthropic.com",
    "generativelanguage.googleapis.com",
    "bedrock-runtime.us-east-1.amazonaws.com",
    "eu.api.openai.com",
    "chatgpt.com",
    "acme.openai.azure.com",
    "acme.cognitiveservices.azure.com",
    "acme.services.ai.azure.com",
    "aiplatform.googleapis.com",
    "us-east5-aiplatform.googleapis.com",
    "cloudcode-pa.googleapis.com",
    "dashscope-intl.aliyuncs.com",
    "opencode.ai",
    "openrouter.ai",
    *(f"api.{name}" for name in ("cerebras.ai", "deepseek.com", "groq.com", "mistral.ai")),
    *(f"api.{name}" for name in ("together.xyz", "x.ai")),
]


class Pki:
    def __init__(self, folder: Path, names: list[str] = NAMES, uri: str = "") -> None:
        folder.mkdir(exist_ok=True)
        self.ca, self.cert, self.key = (folder / n for n in ("ca.crt", "tls.crt", "tls.key"))
        ca_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
        issuer = x509.Name.from_rfc4514_string(f"CN=Test CA {x509.random_serial_number()}")
        now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)

        def issue(
            path: Path,
            name: x509.Name,
            subject_key: ec.EllipticCurvePrivateKey,
            *more: x509.ExtensionType,
        ) -> None:
            serial = x509.random_serial_number()
            draft = x509.CertificateBuilder(
                issuer, name, subject_key.public_key(), serial, now - day, now + day
            )
            for extension in more:
                draft = draft.add_extension(extension, isinstance(extension, x509.BasicConstraints))
            path.write_bytes(
                draft.sign(ca_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
            )

        signs = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
        ca_id = x509.SubjectKeyIdentifier.from_public_key(ca_key.public_key())
        issue(self.ca, issuer, ca_key, x509.BasicConstraints(True, None), signs, ca_id)
        loopback = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
        uris = [x509.UniformResourceIdentifier(uri)] if uri else []
        issue(
            self.cert,
            x509.Name.from_rfc4514_string("CN=Test server"),
            key,
            x509.SubjectAlternativeName([*map(x509.DNSName, names), loopback, *uris]),
            x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(ca_id),
        )
        self.key.write_bytes(
            key.private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.PKCS8,
                serialization.NoEncryption(),
            )
        )

    def server_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.cert, self.key)
        return context


def trusting(ca: Path) -> ssl.SSLContext:
    """Trusts one CA, and checks as strictly as Python 3.13 does by default."""
    context = ssl.create_default_context(cafile=ca)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    return context
