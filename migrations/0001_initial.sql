-- Datasets and results. A result's row is made at submission, and becomes ready in the commit that ends its job.
create table resources (
    key bigint generated always as identity primary key,
    id text not null unique,
    collection text not null,
    name text,
    created_at timestamptz not null default now(),
    -- The evaluation that this result was made from.
    evaluation bigint references resources,
    request json not null,
    -- The little that other requests need of it, apart from the large result.
    brief json not null,
    result json,
    -- Its rows in the result tables. Each attempt writes under a number of its own, so attempts never collide.
    batch bigint,
    idempotency_key text unique,
    fingerprint text not null
);
create index on resources (collection, key);
create index on resources (evaluation, collection, key);
create sequence batches;

create table needs (
    resource bigint not null references resources on delete cascade,
    needed bigint not null references resources,
    primary key (resource, needed)
);
create index on needs (needed);

-- Stored files are immutable. Results with equal fingerprints share one.
create table files (
    resource bigint not null references resources on delete cascade,
    role text not null,
    name text not null,
    fingerprint text,
    primary key (resource, role)
);
create index on files (name);
create index on files (fingerprint);

create table jobs (
    key bigint generated always as identity primary key,
    id text not null unique,
    name text,
    resource bigint not null unique references resources on delete cascade,
    state text not null default 'queued' check (state in ('queued', 'running', 'succeeded', 'failed', 'canceled')),
    memory_bytes bigint not null,
    -- Rises with every claim, and guards every write of the worker that made it.
    attempt integer not null default 0,
    lost integer not null default 0,
    lease_until timestamptz,
    progress json,
    error json,
    created_at timestamptz not null default now(),
    started_at timestamptz,
    finished_at timestamptz
);
create index on jobs (key) where state in ('queued', 'running');

-- Result tables. Positions run from 0 without gaps; arrays follow the result's components.
create table breeding_values (
    batch bigint not null,
    position integer not null,
    animal text collate "C" not null,
    ebv double precision[] not null,
    sire text,
    dam text,
    sex text,
    birth_date text,
    birth_year integer,
    inbreeding double precision not null,
    genotyped boolean not null,
    records integer not null,
    progeny integer not null,
    -- The positions of up to 30 of its youngest progeny.
    some_progeny integer[],
    primary key (batch, position)
);
create index on breeding_values (batch, animal);

create table solutions (
    batch bigint not null,
    position integer not null,
    effect text not null,
    level text not null,
    term text not null,
    trait text not null,
    solution double precision not null,
    dependent boolean not null,
    primary key (batch, position)
);

create table snp_effects (
    batch bigint not null,
    position integer not null,
    snp text not null,
    effect double precision[] not null,
    counted_allele text,
    other_allele text,
    frequency double precision not null,
    chromosome text,
    base_pair bigint,
    primary key (batch, position)
);

-- Positions are those of the evaluation's breeding values.
create table reliability_values (
    batch bigint not null,
    position integer not null,
    animal text not null,
    pev double precision[] not null,
    reliability double precision[] not null,
    -- Null for an animal without daughters.
    daughters integer[],
    herds integer[],
    edc double precision[],
    primary key (batch, position)
);

create table proofs (
    batch bigint not null,
    position integer not null,
    animal text not null,
    trait text not null,
    ebv double precision not null,
    deregressed double precision not null,
    weight double precision not null,
    term text not null,
    reliability double precision not null,
    daughters integer,
    herds integer,
    edc double precision,
    primary key (batch, position)
);

create table findings (
    batch bigint not null,
    position integer not null,
    code text not null,
    item text,
    line bigint,
    note text,
    primary key (batch, position)
);

create table snp_quality (
    batch bigint not null,
    position integer not null,
    snp text not null,
    counted_allele text,
    other_allele text,
    call_rate double precision not null,
    frequency double precision,
    heterozygosity double precision,
    hardy_weinberg_chi_square double precision,
    primary key (batch, position)
);

create table sample_quality (
    batch bigint not null,
    position integer not null,
    animal text not null,
    call_rate double precision not null,
    heterozygosity double precision,
    primary key (batch, position)
);

-- Animals in the order of one component, from the highest. Made at publication, or when first asked for.
create table rankings (
    batch bigint not null,
    component integer not null,
    rank integer not null,
    position integer not null,
    sex text,
    birth_year integer,
    primary key (batch, component, rank)
);
create index on rankings (batch, component, sex, rank);
create index on rankings (batch, component, birth_year, rank);

create table releases (
    key bigint generated always as identity primary key,
    name text not null unique
);

-- A release shows its latest version that is past its embargo and has not been rolled back.
create table publications (
    release bigint not null references releases on delete cascade,
    version integer not null,
    evaluation bigint not null references resources,
    base json,
    -- What is subtracted from each component.
    base_values double precision[] not null,
    created_at timestamptz not null default now(),
    publish_at timestamptz not null,
    rolled_back_at timestamptz,
    rollback_key text,
    primary key (release, version)
);
create index on publications (evaluation);

create table export_profiles (
    key bigint generated always as identity primary key,
    name text not null unique,
    settings json not null
);

create table keys (
    key bigint generated always as identity primary key,
    id text not null unique,
    name text not null,
    role text not null check (role in ('admin', 'analyst', 'portal')),
    -- SHA-256 of the secret.
    hash bytea not null unique,
    created_at timestamptz not null default now(),
    expires_at timestamptz,
    revoked_at timestamptz,
    idempotency_key text unique
);

-- The console's sign-ins, and the links that start one.
create table sessions (
    hash bytea primary key,
    owner bigint not null references keys on delete cascade,
    is_link boolean not null,
    expires_at timestamptz not null
);

create table audit (
    key bigint generated always as identity primary key,
    at timestamptz not null default now(),
    actor text not null,
    actor_name text not null,
    action text not null,
    target text not null,
    detail json
);
