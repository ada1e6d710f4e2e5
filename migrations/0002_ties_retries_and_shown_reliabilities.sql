-- One row: the name by which a file store knows this database. It is no part of a backup.
create table installation (
    id text not null,
    -- Whether a store has been marked with the name.
    has_store boolean not null default false
);
insert into installation (id) values (replace(gen_random_uuid()::text, '-', ''));

alter table jobs
    -- How often a passing fault of the database or the store has put it back in the queue.
    add column retries integer not null default 0,
    add column retry_at timestamptz,
    add column last_error json,
    add column peak_memory_bytes bigint,
    -- The key that submitted it: its id, name and role. Null for jobs from before this column.
    add column submitter json;

-- The reliabilities that a version shows. Existing versions keep those that they show now, the newest.
alter table publications add column reliabilities bigint references resources;
create index on publications (reliabilities);
update publications p set reliabilities = (
    select key from resources
    where evaluation = p.evaluation and collection = 'reliabilities' and batch is not null
    order by batch desc limit 1
);
