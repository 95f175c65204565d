// Makes the table that the example reads.

import pg from 'pg'

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL })
await pool.query("create table products (id int primary key, name text); insert into products values (1, 'tea')")
await pool.end()
