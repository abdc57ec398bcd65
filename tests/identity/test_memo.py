from twisted_sipua.identity.signatures.memo import MAX_CHARACTERS, MAX_TEXTS, remembered


def reads_of(texts):
    reads = []

    @remembered
    def shout(text):
        reads.append(text)
        return text.upper()

    assert [shout(text) for text in texts] == [text.upper() for text in texts]
    return reads


def test_a_text_that_comes_again_is_read_once():
    assert reads_of(["a", "b", "a"]) == ["a", "b"]


def test_a_long_text_is_not_kept():
    assert len(reads_of(["a" * (MAX_CHARACTERS + 1)] * 2)) == 2


def test_only_so_many_texts_are_kept():
    assert reads_of(["a", *map(str, range(MAX_TEXTS)), "a"]).count("a") == 2
