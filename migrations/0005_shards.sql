-- The shards of calls that each stored file refers to. A shard is kept for as long as any of its files is.
create table shards (
    file text not null,
    shard text not null,
    primary key (file, shard)
);
create index on shards (shard);
