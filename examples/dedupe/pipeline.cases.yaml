cases:
  - name: keeps the first click, and one that comes ten minutes after it
    input:
      - { user: 7, page: home, at: "2024-01-15T08:00:00Z" }
      - { user: 7, page: home, at: "2024-01-15T08:09:00Z" }
      - { user: 7, page: home, at: "2024-01-15T08:10:00Z" }
    expect:
      results:
        - { user: 7, page: home, at: "2024-01-15T08:00:00Z" }
        - { user: 7, page: home, at: "2024-01-15T08:10:00Z" }
      dropped: [2]
