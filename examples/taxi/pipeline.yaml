name: ${PREFIX:-}card-types
description: Adds the card issuer to taxi trips
kafka:
  brokers: ${KAFKA_BROKERS:-localhost:9092}
source:
  topics: ["${PREFIX:-}trips"]
  format: json
  # end: latest
steps:
  - name: by-payment
    route:
      - when: value.payment_type === "CRD"
        steps:
          - name: card-type
            transformer: credit-card-type
            params:
              - Visa=4
              - Mastercard=51,52,53,54,55
              - AMEX=34,37
              - Diners Club=300,301,302,303,304,305,36,38
              - Discover=6011,65
              - JCB=2131,1800,35
              - Other=
      - steps:
          - name: cash
            set: { /credit_card_type: n/a }
sink:
  topic: ${PREFIX:-}trips-typed
  compression: lz4
deadLetter:
  topic: ${PREFIX:-}trips-dead
