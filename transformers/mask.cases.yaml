cases:
  - name: hides all but the last characters, and leaves what is absent
    params: { fields: [/card, /who/pin, /gone], keepLast: 4 }
    input: [{ card: "4111222233334444", who: { pin: 1234, name: A } }, { card: null }]
    expect:
      results: [{ card: "****4444", who: { pin: "****", name: A } }, { card: null }]
  - name: hashes with HMAC-SHA-256
    params: { fields: [/email], with: hash, secret: a-secret-for-tests }
    input: [{ email: a@example.com }]
    expect:
      results: [{ email: ec9530859110f20f355e4bf2b9f15f0cbf01518e5b417353b221e0ac48c8a6da }]
  - name: refuses to hash with no secret
    params: { fields: [/email], with: hash }
    expect: { error: a hash needs a secret }
