"""What `gateway.plugin` offers is released: a name may be added here, but never taken away."""

from gateway import plugin

NAMES = """
    SortedAdapter OffsetAdapter FeedAdapter DetailTypes Setting PdfLocation Authentic Relation
    Get Answer Fields Filter Listing Page Span Batch Row Part Parts ALL_PARTS is_closed
    Details PublicField StaffField BigInt Json
    Invoice Money LineItem Customer BillingDetails Address Period Transaction Order Shipment
    Correction Ksef Link Movement MovementKind
    InvoiceStatus InvoiceKind Direction PaymentStatus TransactionStatus OrderStatus CorrectionKind
    KsefStatus WarningCode
    ProviderError ProviderAuthFailed ProviderBadResponse ProviderNotEnabled ProviderRateLimited
    CursorAdapter Changes Response TaxSubtotal Repayment
"""


def test_gateway_plugin_exports_exactly_the_released_names():
    assert sorted(plugin.__all__) == sorted(NAMES.split())
    assert [name for name in plugin.__all__ if not hasattr(plugin, name)] == []


MEMBERS = {
    plugin.SortedAdapter: """
        headers invoice invoice_from listings page look_up_holds relations pdf_location redacted
        record_in changed_invoices verify_webhook check_webhook_secret customer_of is_not_found
        refusal read read_list fields error_body records rows related_rows links target by_customer
        without dig usable_ids detail_types unsupported default_base_url default_rate_limit settings
        direction kinds in_minor_units has_native_status has_pdf statuses_without_pdf
        has_payment_url signs_webhooks calls_per_day unsettled_listing default_download_hosts
        has_event_log changes ignores_webhook encode calls_per_payment allowance_is_per_key
    """,
    plugin.OffsetAdapter: "span_with rows_at",
    plugin.CursorAdapter: "rows_after",
    plugin.FeedAdapter: "batch",
    plugin.Fields: """
        required is_given ignore json any_json text label reference id flag integer big_integer
        decimal percent country word choice instant day calendar_date period address currency
        use_currency money child children each texts details settle check_totals check_lines warn
        warnings unreadable is_unreadable unreadable_parts fractional_money
    """,
    plugin.Money: "amount currency of from_minor sum_of difference zero left_after percent_of",
}


def test_released_classes_keep_their_members():
    for holder, names in MEMBERS.items():
        assert [name for name in names.split() if not hasattr(holder, name)] == []
