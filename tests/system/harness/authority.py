"""A small certificate authority."""
import dataclasses
import datetime
import ipaddress
import ssl
import tempfile
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM
SIGNS_CERTIFICATES = x509.KeyUsage(
    digital_signature=False, content_commitment=False, key_encipherment=False,
    data_encipherment=False, key_agreement=False, key_cert_sign=True, crl_sign=False,
    encipher_only=False, decipher_only=False)


@dataclasses.dataclass
class Issued:
    certificate: Path
    key: Path

    def server_context(self):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.certificate, self.key)
        return context


def alternative_name(name):
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)


def common_name(name):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])


class Authority:
    """`certificate` is the file to trust. Every user can read the files, keys included."""

    def __init__(self, folder):
        folder.mkdir()
        self._folder = folder
        self._name = f"Test CA {folder.name}"
        self._key = ec.generate_private_key(ec.SECP256R1())
        self.certificate = folder / "ca.pem"
        self.certificate.write_bytes(self._sign(
            self._name, self._key, 3650, x509.BasicConstraints(True, None), SIGNS_CERTIFICATES))

    def _sign(self, name, key, days, *extensions):
        # A minute ago, so that a check in this very second sees no more whole days than later.
        now = datetime.datetime.now(datetime.timezone.utc) - datetime.timedelta(minutes=1)
        draft = (x509.CertificateBuilder()
                 .subject_name(common_name(name)).issuer_name(common_name(self._name))
                 .public_key(key.public_key()).serial_number(x509.random_serial_number())
                 .not_valid_before(now - datetime.timedelta(days=400))
                 .not_valid_after(now + datetime.timedelta(days=days)))
        # Python 3.13 insists on these, and on the critical flag, as RFC 5280 does.
        identifiers = (x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
                       x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()))
        for each in extensions + identifiers:
            draft = draft.add_extension(each, critical=isinstance(each, x509.BasicConstraints))
        return draft.sign(self._key, hashes.SHA256()).public_bytes(PEM)

    def issue(self, *names, days=365, has_alternatives=True):
        """A certificate for host names or addresses. With negative `days`, it has expired."""
        folder = Path(tempfile.mkdtemp(dir=self._folder))
        folder.chmod(0o755)
        issued = Issued(folder / "certificate.pem", folder / "key.pem")
        key = ec.generate_private_key(ec.SECP256R1())
        issued.key.write_bytes(key.private_bytes(PEM, serialization.PrivateFormat.PKCS8,
                                                 serialization.NoEncryption()))
        alternatives = x509.SubjectAlternativeName(map(alternative_name, names))
        issued.certificate.write_bytes(
            self._sign(names[0], key, days, *[alternatives] if has_alternatives else []))
        return issued

    def client_context(self):
        """Trusts this authority alone."""
        return ssl.create_default_context(cafile=self.certificate)
