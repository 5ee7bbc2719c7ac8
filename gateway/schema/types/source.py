from strawberry.utils.str_converters import to_camel_case

from gateway.invoices import source
from gateway.schema.types.enums import Provider
from gateway.schema.types.fields import computed, described, plain


def _provider(root: source.Source) -> Provider:
    return Provider(root.adapter.description)


def _unsupported_fields(root: source.Source) -> list[str]:
    names = [to_camel_case(part) for part in root.adapter.unsupported]
    return sorted(names if root.adapter.has_pdf else [*names, "pdf"])


@described
class Source:
    """One configured account. A provider may have several."""

    name: str = plain("The name that the configuration gives it.")
    provider: Provider = computed(_provider, "The service that the account is with.")
    unsupported_fields: list[str] = computed(
        _unsupported_fields,
        "The Invoice fields that this source can never fill, so a client can tell 'none' from "
        "'not offered'.",
    )
