export const registryUrl = process.env.SCHEMA_REGISTRY_URL

export const avroRecord = (name, fields) => ({
  type: 'record',
  name,
  fields: Object.entries(fields).map(([field, type]) => ({ name: field, type })),
})

export async function askRegistry(path, body, method = body ? 'POST' : 'GET') {
  const response = await fetch(registryUrl + path, {
    method,
    body: JSON.stringify(body),
    headers: { 'content-type': 'application/vnd.schemaregistry.v1+json' },
  })
  return response.json()
}

export function withPrefix(id, ...parts) {
  const prefix = Buffer.alloc(5)
  prefix.writeInt32BE(id, 1)
  return Buffer.concat([prefix, ...parts.map(part => Buffer.from(part))])
}
