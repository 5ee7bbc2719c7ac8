schema: ${GATEWAY_URL}
documents: codegen/usage.ts
generates:
  generated/codegen/:
    preset: client
    config:
      strictScalars: true
      scalars: { Decimal: string, BigInt: string, Date: string, DateTime: string, JSON: unknown }
