//! What the heading of a pedigree's column means. Headings are compared in lower case, without
//! punctuation, and without words such as "ID" and "Reg No" that any identifier's heading may have.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Animal,
    Sire,
    Dam,
    Sex,
    Born,
}

impl Role {
    pub const ALL: [Self; 5] = [Self::Animal, Self::Sire, Self::Dam, Self::Sex, Self::Born];

    pub fn name(self) -> &'static str {
        match self {
            Self::Animal => "animal",
            Self::Sire => "sire",
            Self::Dam => "dam",
            Self::Sex => "sex",
            Self::Born => "birth_date",
        }
    }

    /// The option for reading that names its column.
    pub fn option(self) -> &'static str {
        match self {
            Self::Animal => "animal_column",
            Self::Sire => "sire_column",
            Self::Dam => "dam_column",
            Self::Sex => "sex_column",
            Self::Born => "birth_column",
        }
    }

    /// In order of preference. PLINK's FID is the family where there is a PID too.
    fn words(self) -> &'static str {
        match self {
            Self::Animal => {
                "animal id iid individual indiv ind progeny offspring calf self tier tag eartag \
                 anim child lamb kid piglet pig foal horse tree clone fish dier animale individu \
                 reg registration ident"
            }
            Self::Sire => {
                "sire father pat paternal dad vater pere père padre pai vader far ojciec pid sid \
                 maleparent pollenparent parent1 par1 p1 fid"
            }
            Self::Dam => {
                "dam mother mid did mat maternal mum mom mutter mere mère madre mae mãe moeder \
                 mor matka femaleparent seedparent parent2 par2 p2"
            }
            Self::Sex => "sex gender geschlecht sexe sexo",
            Self::Born => {
                "birthdate dateofbirth dob bdate born birth birthday birthyear yearofbirth yob \
                 byear geburtsdatum"
            }
        }
    }

    /// These head the parent where nothing else does, and else the animal itself.
    fn species_words(self) -> &'static str {
        match self {
            Self::Sire => "bull ram tup boar buck stallion cock rooster male",
            Self::Dam => "cow ewe sow gilt doe mare hen female",
            _ => "",
        }
    }
}

/// What may stand before or after the word itself. The last ones mark a column that is less likely
/// the identifier.
const FILLERS: [&str; 20] = [
    "id",
    "no",
    "number",
    "nr",
    "num",
    "reg",
    "registration",
    "tag",
    "eartag",
    "code",
    "ident",
    "identifier",
    "key",
    "itb",
    "international",
    "herdbook",
    "eid",
    "of",
    "s",
    "name",
];

/// A heading with one of these in it is not that of a parent.
const OTHER_THINGS: &str = "\
    year date birth born breed herd flock farm sex gender weight generation family line litter \
    country colour color status group inbreeding grand mgs mgd pgs pgd pheno owner type jahr \
    rasse race annee";

/// Each filler counts for more than any difference between words.
const FILLER_RANK: usize = 100;

fn plain(heading: &str) -> String {
    heading
        .to_lowercase()
        .chars()
        .filter(|letter| letter.is_alphanumeric())
        .collect()
}

/// How well a heading fits one of the words, if at all; 0 is best.
fn rank_among(words: &str, stem: &str, fillers_left: usize) -> Option<usize> {
    if let Some(rank) = words.split_whitespace().position(|word| word == stem) {
        return Some(rank);
    }

    let mut best = None;
    for (at, filler) in FILLERS.iter().enumerate().filter(|_| fillers_left > 0) {
        let before = stem.strip_prefix(filler).filter(|_| filler.len() > 1);
        // A filler beside a very short word is more likely part of another word.
        for rest in [stem.strip_suffix(filler), before]
            .into_iter()
            .flatten()
            .filter(|rest| rest.len() > 2)
        {
            let rank =
                rank_among(words, rest, fillers_left - 1).map(|rank| rank + at * FILLER_RANK);
            best = [best, rank].into_iter().flatten().min();
        }
    }
    best
}

/// How well a heading names the role; 0 is best.
pub fn rank(heading: &str, role: Role) -> Option<usize> {
    let stem = plain(heading);
    let rank = rank_among(role.words(), &stem, 3);
    if role == Role::Animal && rank.is_none() && matches!(&*stem, "idno" | "idnumber" | "idnr") {
        return Some(FILLER_RANK);
    }
    rank
}

/// The same for words such as ram and ewe.
pub fn species_rank(heading: &str, role: Role) -> Option<usize> {
    rank_among(role.species_words(), &plain(heading), 3)
}

pub fn is_animal_heading(heading: &str) -> bool {
    rank(heading, Role::Animal).is_some()
}

pub fn is_parent_heading(heading: &str) -> bool {
    rank(heading, Role::Sire)
        .or(rank(heading, Role::Dam))
        .is_some()
}

/// What the animal is called, apart from its identifier.
pub fn is_name_heading(heading: &str) -> bool {
    const HEADINGS: &str = "\
        name animalname longname fullname regname registeredname pedigreename tiername nom naam \
        nombre nome navn namn nimi";
    let stem = plain(heading);
    HEADINGS.split(' ').any(|word| word == stem)
}

pub fn is_pedigree_heading(heading: &str) -> bool {
    // Animals are called P1 and P2 as often as columns are.
    let is_ambiguous = matches!(&*plain(heading), "p1" | "p2");
    !is_ambiguous
        && Role::ALL.iter().any(|&role| {
            rank(heading, role)
                .or(species_rank(heading, role))
                .is_some()
        })
}

pub fn names_something_else(heading: &str) -> bool {
    let stem = plain(heading);
    let is_of_ancestor = ["sireof", "damof", "sires", "dams", "siredam"]
        .iter()
        .any(|start| stem.starts_with(start));
    is_of_ancestor
        || OTHER_THINGS
            .split_whitespace()
            .any(|word| stem.contains(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heading_is_known_through_its_fillers_but_not_beside_another_noun() {
        for heading in [
            "Sire",
            "SIRE_ID",
            "Sire Reg No",
            "sire's tag",
            "ID_père",
            "FatherNumber",
        ] {
            assert!(
                rank(heading, Role::Sire).is_some() && !is_animal_heading(heading),
                "{heading}"
            );
        }

        for heading in [
            "Sire Breed",
            "Sire of Dam",
            "Dam's sire",
            "MGS",
            "Sire birth year",
        ] {
            assert!(
                rank(heading, Role::Sire).is_none() && names_something_else(heading),
                "{heading}"
            );
        }

        assert!(rank("Sire Reg", Role::Sire) < rank("Sire Name", Role::Sire));
    }
}
