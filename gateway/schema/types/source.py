from strawberry.utils.str_converters import to_camel_case

from gateway.schema.context import Info
from gateway.schema.types.enums import Provider
from gateway.schema.types.fields import computed, described, nested, plain
from gateway.schema.types.sync import SyncStatus
from gateway.sources import source


def _unsupported_fields(root: source.Source) -> list[str]:
    adapter = root.adapter
    others = {
        "pdf": adapter.has_pdf,
        "nativeStatus": adapter.has_native_status,
        "paymentUrl": adapter.has_payment_url or root.payment_url is not None,
    }
    lacking = [name for name, is_offered in others.items() if not is_offered]
    return sorted([*lacking, *map(to_camel_case, adapter.unsupported)])


def _sync(root: source.Source, info: Info) -> object:
    return info.context.viewer.sync_status(root)


@described
class Source:
    """One configured account. A provider may have several."""

    name: str = plain("The name that the configuration gives it.")
    provider: Provider = nested("adapter.name", "The service that the account is with.")
    unsupported_fields: list[str] = computed(
        _unsupported_fields,
        "The Invoice fields that this source can never fill, so a client can tell 'none' from "
        "'not offered'.",
    )
    sync: SyncStatus | None = computed(
        _sync, "The state of its copy in the mirror. Null without a mirror."
    )
