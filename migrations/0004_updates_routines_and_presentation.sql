-- What an update added, replaced and removed.
create table dataset_changes (
    batch bigint not null,
    position integer not null,
    item text not null,
    change text not null,
    line bigint,
    heading text,
    old text,
    new text,
    primary key (batch, position)
);

-- All null in earlier rows. From here on some_progeny holds all progeny, the youngest first.
alter table breeding_values
    add column name text,
    add column records_digest integer,
    add column progeny_digest integer,
    add column progeny_records integer;

-- The traits' descriptions, the cohort of the percentiles, and what portal keys do not get.
alter table publications add column presentation json not null default '{}';

create table routines (
    key bigint generated always as identity primary key,
    name text not null unique,
    settings json not null,
    -- Rises whenever the settings are saved.
    revision integer not null default 1,
    -- Whether an admin has saved this revision, or published a run of it.
    approved boolean not null,
    -- The datasets that the next run starts from.
    data json not null,
    -- The ids of all datasets that it has had.
    known_datasets text[] not null
);

create table routine_needs (
    routine bigint not null references routines on delete cascade,
    needed bigint not null references resources,
    primary key (routine, needed)
);
create index on routine_needs (needed);

-- What a run's steps make has the idempotency key RUN_ID/STEP.
create table routine_runs (
    resource bigint primary key references resources on delete cascade,
    routine bigint not null references routines,
    -- The settings and the data, as they were when it started.
    plan json,
    -- Null until its job has succeeded.
    outcome text check (outcome in ('published', 'held', 'discarded', 'superseded')),
    evaluation bigint references resources on delete set null,
    -- Of the release.
    version integer,
    decided_at timestamptz,
    decided_by text
);
create index on routine_runs (routine, resource);
create index on routine_runs (evaluation);

create index on sample_quality (batch, animal);
