"""An MQTT client's user name, password and TLS context."""

import os
import ssl
from dataclasses import dataclass, field
from typing import NoReturn, Self
from urllib.parse import urlsplit

from dlmp.common.errors import InputError
from dlmp.common.text_files import read_blocks
from dlmp.config.service import PASSWORD_VARIABLE, MqttTable, broker_address


@dataclass(frozen=True)
class Login:
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None

    @classmethod
    def of(cls, broker: str, table: MqttTable | None = None) -> Self:
        """Read the files that `[mqtt]` names, for a broker's address."""
        broker_address(broker)
        table = table or MqttTable()
        secure = urlsplit(broker).scheme == "mqtts"
        if not secure and (table.ca_file or table.cert_file):
            raise InputError(
                f"[mqtt] names certificates, but {broker} would not use TLS: write mqtts://"
            )
        return cls(table.username, _password(table), _tls(table) if secure else None)


def _password(table: MqttTable) -> str | None:
    if table.password_file is None:
        return os.environ.get(PASSWORD_VARIABLE) if table.username else None
    try:
        text = "".join(block for _, block in read_blocks(table.password_file))
    except InputError:
        # Its message may quote a byte of the file.
        raise InputError(
            f"[mqtt] password_file: {table.password_file} cannot be read as UTF-8 text: "
            "check the path and its permissions"
        ) from None
    # Spaces within the line may be part of the password.
    lines = [line for line in text.split("\n") if line.strip()]
    if len(lines) != 1:
        raise InputError(f"{table.password_file}: write the password alone, on one line")
    return lines[0]


def _tls(table: MqttTable) -> ssl.SSLContext:
    def locked() -> NoReturn:
        # OpenSSL would ask on the terminal, where nobody may be.
        raise InputError(f"{table.key_file or table.cert_file}: remove the key's passphrase")

    try:
        context = ssl.create_default_context(cafile=table.ca_file)
    except OSError as error:
        raise InputError(
            f"[mqtt] ca_file: {table.ca_file} cannot be used ({error.strerror}): "
            "give the authority's certificate, as PEM"
        ) from None
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if table.cert_file:
        try:
            context.load_cert_chain(table.cert_file, table.key_file, locked)
        except OSError as error:
            raise InputError(
                f"[mqtt] cert_file and key_file: {table.cert_file} and "
                f"{table.key_file or 'no key file'} cannot be used ({error.strerror}): "
                "give a certificate and its own key, as PEM"
            ) from None
    return context
