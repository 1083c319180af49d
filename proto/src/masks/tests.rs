use htree_model::Narrow;
use proptest::prelude::*;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use super::*;
use crate::fixed_point::{Accumulator, encode};
use crate::wire::Ask;
use crate::wire::ask::Masks;

const NOW: i64 = 1_800_000_000;

/// Credentials for each site of `roster`, from one new authority.
fn credentials(roster: &[String]) -> Vec<Credentials> {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let enrol = |site: &String| {
        let (mut parameters, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        parameters.distinguished_name.push(DnType::CommonName, site);
        Credentials::new(
            &parameters.signed_by(&key, &authority).unwrap().pem(),
            &key.serialize_pem(),
            &authority.pem(),
        )
    };
    roster.iter().map(enrol).collect::<Result<_, _>>().unwrap()
}

/// Sites with fresh keys, and the first attempt, which brings them each other's.
fn epoch(sites: usize, masks: Masks) -> (Vec<Credentials>, Vec<Masker>, Ask) {
    let roster: Vec<String> = (0..sites).map(|site| format!("site{site:03}")).collect();
    let credentials = credentials(&roster);
    let maskers: Vec<_> = credentials.iter().map(|signer| Masker::new(signer, "study", 7).unwrap()).collect();
    let keys = maskers.iter().map(|masker| masker.key().clone()).collect();
    (credentials, maskers, Ask { attempt: 8, roster, keys, masks: masks.into(), ..Ask::default() })
}

/// Sites that have checked each other's keys, and the first attempt.
fn ready_to_mask(sites: usize, masks: Masks) -> (Vec<Masker>, Ask) {
    let (_, mut maskers, ask) = epoch(sites, masks);
    for masker in &mut maskers {
        assert_eq!(masker.meet(&ask, NOW).unwrap().len(), sites - 1);
    }
    (maskers, ask)
}

/// Pearson's statistic for each of a word's eight bytes; uniform ones give 255, give or take 23.
fn chi_squares(words: &[u8]) -> [f64; 8] {
    std::array::from_fn(|position| {
        let (mut counts, expected) = ([0.0f64; 256], words.len() as f64 / 8.0 / 256.0);
        words.iter().skip(position).step_by(8).for_each(|&byte| counts[usize::from(byte)] += 1.0);
        counts.iter().map(|count| (count - expected).powi(2) / expected).sum()
    })
}

/// The expected values come from Python's `cryptography` package. The secret is that of RFC 7748, 6.1.
#[test]
fn known_answers() {
    let bytes = |text: &str| <[u8; 32]>::try_from(hex::decode(text).unwrap()).unwrap();
    let site_secret = x25519_dalek::StaticSecret::from(bytes(
        "77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a",
    ));
    let secret = site_secret
        .diffie_hellman(&bytes("de9edb7d7b7dc1b4d35b61c2ece435373f8343c85b78674dadfc7e146f882b4f").into());
    let key = pair_key(secret.as_bytes(), "study", 3, 8, &roster_digest(&["north".into(), "south".into()]));
    assert_eq!(hex::encode(*key), "ecaf109d5f5dc5633dd2d68e4a4c9e880794919c7f161eecdc9e55b56f84ae14");
    let mut words = vec![1u64.to_le_bytes(); BLOCK_WORDS + 1];
    apply_masks(&mut words, [(Sign::Minus, &*key)]);
    assert_eq!(
        [0, 1, BLOCK_WORDS].map(|index| u64::from_le_bytes(words[index])),
        [5840745547845748225, 8296630497446373119, 7003799102947517662]
    );
}

#[test]
fn a_masked_update_is_uniform_and_so_is_the_difference_of_two() {
    let (mut maskers, mut ask) = ready_to_mask(2, Masks::Pairwise);
    let update = encode(
        &(0..50_000).map(|index| f64::from(index).sin() / 100.0).collect::<Vec<_>>(),
        Narrow::default(),
        2,
    )
    .unwrap();
    // The keys are random; uniform bytes pass 450 about once in 10^12 times.
    let is_uniform = |words: &[u8]| chi_squares(words).iter().all(|&statistic| statistic < 450.0);
    let mut first = maskers[0].mask(&ask, update.clone()).unwrap().values.to_vec();
    assert!(is_uniform(&first) && !is_uniform(&update));
    ask.attempt += 1;
    Sign::Minus.apply(first.as_chunks_mut().0, maskers[0].mask(&ask, update).unwrap().values.as_chunks().0);
    assert!(is_uniform(&first));
}

#[test]
fn a_late_share_cannot_complete_an_abandoned_sum() {
    let (mut maskers, mut ask) = ready_to_mask(3, Masks::PairwiseAndSelf);
    let mut sum = Accumulator::new(100, Narrow::default());
    for masker in &mut maskers {
        assert!(sum.add(&masker.mask(&ask, vec![0; 800]).unwrap().values));
    }
    assert!(sum.decode().is_err());
    ask.attempt += 1;
    maskers[0].mask(&ask, vec![0; 800]).unwrap();
    assert!(maskers[0].release(ask.attempt).is_ok() && maskers[0].release(ask.attempt - 1).is_err());
}

#[test]
fn no_mask_covers_two_vectors() {
    let (mut maskers, ask) = ready_to_mask(3, Masks::Pairwise);
    let mut mask = |ask: &Ask, byte| maskers[0].mask(ask, vec![byte; 8]).map_err(|error| error.to_string());
    assert_eq!(mask(&ask, 1).unwrap(), mask(&ask, 2).unwrap());
    mask(&Ask { attempt: 9, ..ask.clone() }, 1).unwrap();
    assert_eq!(mask(&ask, 2).unwrap_err(), "an old attempt was asked for again");
    let smaller = Ask { attempt: 10, roster: ask.roster[..2].to_vec(), ..ask };
    assert_eq!(mask(&smaller, 1).unwrap_err(), "the roster changed without fresh keys");
}

#[test]
fn a_key_must_be_fresh_and_signed_by_its_site_under_the_studys_authority() {
    let (signers, mut maskers, ask) = epoch(3, Masks::Pairwise);
    let fresh = |signer: &Credentials, study, epoch| Masker::new(signer, study, epoch).unwrap().key().clone();
    let swapped = crate::wire::Key { public_key: ask.keys[2].public_key.clone(), ..ask.keys[1].clone() };
    for (key, complaint) in [
        (swapped, "its signature is wrong"),
        (fresh(&credentials(&ask.roster)[1], "study", 7), "is refused"),
        (fresh(&signers[1], "study", 6), "is old"),
        (fresh(&signers[1], "other study", 7), "is old"),
        (fresh(&signers[2], "study", 7), "another site's"),
        (signers[1].sign("study", 7, &[0; 32]).unwrap(), "anybody could use"),
    ] {
        let mut ask = ask.clone();
        ask.keys[1] = key;
        let error = format!("{:#}", maskers[0].meet(&ask, NOW).unwrap_err());
        assert!(error.contains(complaint) && error.contains("site001"), "{error}");
    }
}

/// Asserts that masked shares add up to exactly what plain ones do.
fn assert_exact(sites: usize, masks: Masks, values: &[f64]) {
    let (mut maskers, ask) = ready_to_mask(sites, masks);
    let (mut masked, mut plain) = (
        Accumulator::new(values.len(), Narrow::default()),
        Accumulator::new(values.len(), Narrow::default()),
    );
    for (site, masker) in maskers.iter_mut().enumerate() {
        let words = encode(
            &values.iter().map(|value| value * site as f64).collect::<Vec<_>>(),
            Narrow::default(),
            sites,
        )
        .unwrap();
        let share = masker.mask(&ask, words.clone()).unwrap();
        assert!(share.values != words && plain.add(&words) && masked.add(&share.values));
        if masks == Masks::PairwiseAndSelf {
            masked.unmask(masker.release(ask.attempt).unwrap().seed[..].try_into().unwrap());
        }
    }
    assert_eq!(masked.decode().unwrap(), plain.decode().unwrap());
}

#[test]
fn sums_are_exact_from_two_to_a_hundred_sites() {
    for sites in [2, 3, 16, 17, 18, 100] {
        assert_exact(sites, Masks::Pairwise, &[1.5, -1e-7, 1e5]);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn sums_with_self_masks_are_exact(sites in 2..40usize, values in prop::collection::vec(-1e5..1e5f64, 1..3000)) {
        assert_exact(sites, Masks::PairwiseAndSelf, &values);
    }
}
